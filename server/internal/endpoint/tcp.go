package endpoint

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// TCP says whether and how to serve over TCP.
type TCP struct {
	Address  string // empty for not at all
	Insecure bool
	TLS      transport.TLSFiles
}

// Check returns a mistake in the settings that no later attempt would mend.
func (t TCP) Check() error {
	hasTLS := t.TLS != transport.TLSFiles{}
	switch {
	case t.Address == "" && hasTLS:
		return errors.New("the TLS flags need --listen")
	case t.Insecure && hasTLS:
		return errors.New("--insecure means no TLS; drop it or the TLS flags")
	case t.Address != "" && !t.Insecure && (t.TLS.Cert == "" || t.TLS.Key == ""):
		return errors.New("--listen needs --tls-cert and --tls-key, which `coppice certificate` makes, or else --insecure for plaintext")
	}
	return CheckAddress(t.Address)
}

// CheckAddress refuses a TCP address that has no valid port. It accepts an empty one.
func CheckAddress(address string) error {
	if address == "" {
		return nil
	}
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = net.DefaultResolver.LookupPort(context.Background(), "tcp", port)
	}
	return err
}

// NewTCP returns an endpoint that is not yet bound. It serves plaintext only if that was
// asked for, and otherwise is not bound until its certificates load.
func NewTCP(t TCP, log *logging.Log) *Endpoint {
	if t.Insecure {
		return newEndpoint(NewTCPSocket(t.Address))
	}
	c := &certificates{files: t.TLS, log: log}
	socket := newSocket(socketName{"tcp", t.Address}, func(ctx context.Context) (net.Listener, error) {
		if err := c.load(); err != nil {
			return nil, err
		}
		return listenTCP(ctx, t.Address)
	})
	return newEndpoint(socket, grpc.Creds(credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: c.forClient})))
}

// NewTCPSocket returns a socket that is not yet bound.
func NewTCPSocket(address string) *Socket {
	return newSocket(socketName{"tcp", address}, func(ctx context.Context) (net.Listener, error) { return listenTCP(ctx, address) })
}

func listenTCP(ctx context.Context, address string) (net.Listener, error) {
	const maxLookup = 5 * time.Second // the daemon's start waits for the first attempt
	ctx, cancel := context.WithTimeout(ctx, maxLookup)
	defer cancel()
	return new(net.ListenConfig).Listen(ctx, "tcp", address)
}

// certificates holds the last TLS configuration that loaded without error.
type certificates struct {
	files  transport.TLSFiles
	log    *logging.Log
	latest atomic.Pointer[tls.Config]
}

func (c *certificates) load() error {
	config, err := c.files.Load()
	if err != nil {
		return err
	}
	// With no authority named, Go would accept those that the machine trusts.
	if config.ClientCAs != nil {
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	// A resumed session would stay valid after its authority was replaced.
	config.SessionTicketsDisabled = true
	c.latest.Store(config)
	return nil
}

// forClient reads the files for each handshake, which costs less than the handshake itself.
func (c *certificates) forClient(*tls.ClientHelloInfo) (*tls.Config, error) {
	if err := c.load(); err != nil {
		c.log.Write(logging.Management, slog.LevelWarn, "keeping the last good certificates", logging.Because(err))
	}
	return c.latest.Load(), nil
}
