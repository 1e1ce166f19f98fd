package wire

import (
	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
)

// ApplyTo mirrors the change that the sender made to its own state. The record's
// sources must be sorted.
func (r Record) ApplyTo(s engine.Records) engine.Records {
	switch b := r.Sources; r.Type {
	case IsInclude, AllowInclude:
		s.Include = addrset.Union(s.Include, b)
	case BlockInclude:
		s.Include = addrset.Minus(s.Include, b)
	case IsExclude:
		s.Exclude, s.HasExclude = b, true
	case AllowExclude:
		s.Exclude = addrset.Minus(s.Exclude, b)
	case BlockExclude:
		s.Exclude = addrset.Union(s.Exclude, b)
	case DeleteExclude:
		s.HasExclude = false
	case Allow:
		s.Exclude = addrset.Minus(s.Exclude, b)
		if !s.HasExclude {
			s.Include = addrset.Union(s.Include, b)
		}
	case Block:
		s.Include, s.Exclude = addrset.Minus(s.Include, b), addrset.Union(s.Exclude, b)
	case ToInclude:
		s.Include, s.HasExclude = b, false
	case ToExclude:
		s.Include, s.Exclude, s.HasExclude = nil, b, true
	}
	if !s.HasExclude {
		s.Exclude = nil
	}
	return s
}
