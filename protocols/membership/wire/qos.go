package wire

import (
	"bytes"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/qos"
)

// A host's needs are in the auxiliary data of each of its records for the group.

// qosMark tells ours from whatever else may be there.
const qosMark = "CQ"

// QoSAux returns that data, which is nil for no request.
func QoSAux(r qos.Request) []byte {
	if r.Options() == 0 {
		return nil
	}
	aux := r.AppendOptions(append([]byte(qosMark), 0, r.Flags()))
	return append(aux, make([]byte, -len(aux)&3)...)
}

// QoS returns the sender's request for each group that the report has records of.
func (r Report) QoS() map[netip.Addr]qos.Request {
	byGroup := map[netip.Addr]qos.Request{}
	for _, record := range r.Records {
		var request qos.Request
		if rest, ours := bytes.CutPrefix(record.Aux, []byte(qosMark)); ours && len(rest) >= 2 {
			request, _ = qos.Read(rest[1], rest[2:])
		}
		byGroup[record.Group] = byGroup[record.Group].With(request)
	}
	return byGroup
}
