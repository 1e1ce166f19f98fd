package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/access"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// maxCalls bounds the requests that are in memory at once. The rest wait unread.
const maxCalls = 8

// A caller is who has made a call, and from where.
type caller struct {
	name, from string
	role       access.Role
	holds      func(access.Users) bool // nil if the login does not depend on the users
}

type callerKey struct{}

func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller)
	return c
}

func (c caller) attrs() []slog.Attr {
	return []slog.Attr{slog.String("user", c.name), slog.String("from", c.from)}
}

// guarded returns gNMI with a check before each call. An interceptor would come only
// after the request had been read, which a stranger's must not be.
func (s *service) guarded() *grpc.ServiceDesc {
	desc := gnmi.GNMI_ServiceDesc
	desc.Methods, desc.Streams = slices.Clone(desc.Methods), slices.Clone(desc.Streams)
	for n, m := range desc.Methods {
		desc.Methods[n].Handler = func(server any, ctx context.Context, decode func(any) error, next grpc.UnaryServerInterceptor) (any, error) {
			c, err := s.admit(ctx)
			if err != nil {
				return nil, err
			}
			if err := s.calls[c.role].Acquire(ctx, 1); err != nil {
				return nil, status.FromContextError(err).Err()
			}
			defer s.calls[c.role].Release(1)
			return m.Handler(server, context.WithValue(ctx, callerKey{}, c), decode, next)
		}
	}
	for n, m := range desc.Streams {
		desc.Streams[n].Handler = func(server any, stream grpc.ServerStream) error {
			c, err := s.admit(stream.Context())
			if err != nil {
				return err
			}
			if c.holds != nil {
				stream = &revocable{ServerStream: stream, dir: s.running.dir, holds: c.holds, checked: time.Now()}
			}
			return m.Handler(server, stream)
		}
	}
	return &desc
}

// A revocable stream sends only while its login holds.
type revocable struct {
	grpc.ServerStream

	dir     string
	holds   func(access.Users) bool
	checked time.Time
}

func (r *revocable) SendMsg(m any) error {
	if time.Since(r.checked) > time.Second {
		if users, err := access.LoadUsers(r.dir); err != nil || !r.holds(users) {
			return status.Error(codes.Unauthenticated, "the users have changed; log in again")
		}
		r.checked = time.Now()
	}
	return r.ServerStream.SendMsg(m)
}

func (s *service) admit(ctx context.Context) (caller, error) {
	c, err := s.identify(ctx)
	method, _ := grpc.Method(ctx)
	attrs := append(c.attrs(), slog.String("call", method))
	if err == nil {
		s.log.Write(logging.Management, slog.LevelDebug, "a call", attrs...)
		return c, nil
	}
	s.log.Write(logging.Management, slog.LevelWarn, "a login has failed", append(attrs, logging.Because(err))...)
	switch {
	case errors.Is(err, access.ErrSlowDown):
		return c, status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, access.ErrWrongPassword), errors.Is(err, errNoLogin):
		return c, status.Error(codes.Unauthenticated, err.Error())
	}
	return c, status.Error(codes.Unauthenticated, "the password cannot be checked; the daemon's log says why")
}

var errNoLogin = errors.New("this needs a client certificate, or a user name and a password")

func (s *service) identify(ctx context.Context) (caller, error) {
	p, _ := peer.FromContext(ctx)
	if local, is := p.Addr.(localPeer); is { // the socket's permissions have let it in
		return caller{name: fmt.Sprint("uid ", local.Uid), from: local.String(), role: access.ReadWrite}, nil
	}
	c := caller{from: p.Addr.String()}
	session, encrypted := p.AuthInfo.(credentials.TLSInfo)
	if chains := session.State.VerifiedChains; len(chains) > 0 {
		c.name, c.role = chains[0][0].Subject.CommonName, access.RoleOf(chains[0][0])
		return c, nil
	}
	users, err := access.LoadUsers(s.running.dir)
	if err != nil {
		return c, err
	}
	given := func(key string) string { return strings.Join(metadata.ValueFromIncomingContext(ctx, key), ",") }
	remote, _ := p.Addr.(*net.TCPAddr)
	switch name := given("username"); {
	case len(users) == 0 && !encrypted:
		c.name, c.role = "anyone", access.ReadWrite
		c.holds = func(now access.Users) bool { return len(now) == 0 }
	case name == "":
		err = errNoLogin
	default:
		c.name = fmt.Sprintf("%.64s", name)
		c.holds = func(now access.Users) bool { return now[name] == users[name] }
		c.role, err = s.passwords.Check(ctx, users, remote.AddrPort().Addr(), name, given("password"))
	}
	return c, err
}
