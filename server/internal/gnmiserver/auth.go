package gnmiserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/manage/access"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/endpoint"
)

// maxCalls bounds the unary requests of one role that are in memory at once. The rest wait unread.
const maxCalls = 8

// A caller is who has made a call, and from where.
type caller struct {
	name, from string
	role       access.Role
	// stillValid reports whether the login would succeed with other users. It is nil
	// if the login does not depend on them.
	stillValid func(access.Users) bool
}

type callerKey struct{}

func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller)
	return c
}

func (c caller) attrs() []slog.Attr {
	return []slog.Attr{slog.String("user", c.name), slog.String("from", c.from)}
}

// Register adds the service to a server. It wraps each handler in authentication, because
// an interceptor would run only after an unknown client's request had been read.
func (s *Service) Register(registrar grpc.ServiceRegistrar) {
	desc := gnmi.GNMI_ServiceDesc
	desc.Methods = slices.Clone(desc.Methods)
	desc.Streams = slices.Clone(desc.Streams)
	for n, m := range desc.Methods {
		desc.Methods[n].Handler = func(server any, ctx context.Context, decode func(any) error, next grpc.UnaryServerInterceptor) (any, error) {
			c, err := s.authenticate(ctx)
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
			c, err := s.authenticate(stream.Context())
			if err != nil {
				return err
			}
			if c.stillValid != nil {
				stream = &revocable{ServerStream: stream, users: s.users, stillValid: c.stillValid}
			}
			return m.Handler(server, stream)
		}
	}
	registrar.RegisterService(&desc, s)
}

// A revocable stream ends when a change of the users makes its login invalid.
type revocable struct {
	grpc.ServerStream

	users      *access.UserFile
	stillValid func(access.Users) bool
}

func (r *revocable) SendMsg(m any) error {
	users, err := r.users.Recent()
	if err != nil || !r.stillValid(users) {
		return status.Error(codes.Unauthenticated, "the users have changed; log in again")
	}
	return r.ServerStream.SendMsg(m)
}

// authenticate identifies the caller and logs the outcome. Its error is fit for the client.
func (s *Service) authenticate(ctx context.Context) (caller, error) {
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

// identify tries, in order: the Unix socket, a client certificate, and a password.
func (s *Service) identify(ctx context.Context) (caller, error) {
	p, _ := peer.FromContext(ctx)
	if local, is := p.Addr.(endpoint.LocalPeer); is { // the socket's permissions have let it in
		return caller{name: fmt.Sprint("uid ", local.UID), from: local.String(), role: access.ReadWrite}, nil
	}
	c := caller{from: p.Addr.String()}
	session, encrypted := p.AuthInfo.(credentials.TLSInfo)
	if chains := session.State.VerifiedChains; len(chains) > 0 {
		c.name = chains[0][0].Subject.CommonName
		c.role = access.RoleOf(chains[0][0])
		return c, nil
	}
	users, err := s.users.Load()
	if err != nil {
		return c, err
	}
	given := func(key string) string { return strings.Join(metadata.ValueFromIncomingContext(ctx, key), ",") }
	remote, _ := p.Addr.(*net.TCPAddr)
	name := given("username")
	switch {
	case len(users) == 0 && !encrypted:
		c.name = "anyone"
		c.role = access.ReadWrite
		c.stillValid = func(now access.Users) bool { return len(now) == 0 }
	case name == "":
		err = errNoLogin
	default:
		c.name = fmt.Sprintf("%.64s", name)
		c.stillValid = func(now access.Users) bool { return now[name] == users[name] }
		c.role, err = s.passwords.Check(ctx, users, remote.AddrPort().Addr(), name, given("password"))
	}
	return c, err
}
