// Package endpoint opens the sockets on which the daemon serves gRPC.
//
// There is always a Unix socket, which file permissions protect. There may also be a TCP
// socket, with TLS unless plaintext was asked for. Both limit what a client can make the
// daemon hold. A socket that cannot be bound yet does not stop the daemon: see [Socket].
package endpoint

import (
	"context"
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

// An Endpoint is a socket and the gRPC server behind it.
type Endpoint struct {
	*Socket

	server *grpc.Server
}

func newEndpoint(socket *Socket, options ...grpc.ServerOption) *Endpoint {
	options = append(options,
		grpc.MaxRecvMsgSize(MaxRequest),
		grpc.MaxHeaderListSize(maxHeaders),
		grpc.MaxConcurrentStreams(MaxStreams),
		grpc.ConnectionTimeout(20*time.Second),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 5 * time.Minute}),
	)
	return &Endpoint{Socket: socket, server: grpc.NewServer(options...)}
}

// Serve serves what register adds, until ctx ends.
func (e *Endpoint) Serve(ctx context.Context, register func(grpc.ServiceRegistrar)) error {
	register(e.server)
	defer context.AfterFunc(ctx, e.server.Stop)()
	err := e.server.Serve(netutil.LimitListener(e.Socket, maxConnections))
	if ctx.Err() == nil {
		return err
	}
	return nil
}
