// Package endpoint opens the sockets on which the daemon serves gRPC.
//
// There is always a Unix socket, which file permissions protect. There may also be a TCP
// socket, with TLS unless plaintext was asked for. Both limit what a client can make the
// daemon hold.
package endpoint

import (
	"context"
	"net"
	"time"

	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
)

// The limits of one endpoint.
const (
	// MaxRequest is the size of the largest request, in octets.
	MaxRequest = 16 << 20
	// MaxStreams bounds the calls in progress on one connection.
	MaxStreams = 512

	maxConnections = 1024
	maxHeaders     = 16 << 10
)

// An Endpoint is a bound socket and the gRPC server behind it.
type Endpoint struct {
	listener net.Listener
	server   *grpc.Server
}

func newEndpoint(listener net.Listener, options ...grpc.ServerOption) *Endpoint {
	options = append(options,
		grpc.MaxRecvMsgSize(MaxRequest),
		grpc.MaxHeaderListSize(maxHeaders),
		grpc.MaxConcurrentStreams(MaxStreams),
		grpc.ConnectionTimeout(20*time.Second),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 5 * time.Minute}),
	)
	return &Endpoint{listener: netutil.LimitListener(listener, maxConnections), server: grpc.NewServer(options...)}
}

// Address returns the address that the socket is bound to.
func (e *Endpoint) Address() string { return e.listener.Addr().String() }

// Serve serves what register adds, until ctx ends.
func (e *Endpoint) Serve(ctx context.Context, register func(grpc.ServiceRegistrar)) error {
	register(e.server)
	defer context.AfterFunc(ctx, e.server.Stop)()
	err := e.server.Serve(e.listener)
	if ctx.Err() == nil {
		return err
	}
	return nil
}

// Close closes the socket.
func (e *Endpoint) Close() error { return e.listener.Close() }
