package endpoint

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// TCP says whether and how to serve over TCP.
type TCP struct {
	Address  string // empty for not at all
	Insecure bool
	TLS      transport.TLSFiles
}

// Credentials checks the settings and loads the certificates. It returns plaintext
// credentials only if those were asked for, or if there is no address.
func (t TCP) Credentials(log *logging.Log) (credentials.TransportCredentials, error) {
	hasTLS := t.TLS != transport.TLSFiles{}
	switch {
	case t.Address == "" && hasTLS:
		return nil, errors.New("the TLS flags need --listen")
	case t.Insecure && hasTLS:
		return nil, errors.New("--insecure means no TLS; drop it or the TLS flags")
	case t.Address == "", t.Insecure:
		return insecure.NewCredentials(), nil
	case t.TLS.Cert == "" || t.TLS.Key == "":
		return nil, errors.New("--listen needs --tls-cert and --tls-key, which `coppice certificate` makes, or else --insecure for plaintext")
	}
	c := &certificates{files: t.TLS, log: log}
	if err := c.load(); err != nil {
		return nil, err
	}
	return credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: c.forClient}), nil
}

// ListenTCP binds a TCP socket.
func ListenTCP(ctx context.Context, address string, c credentials.TransportCredentials) (*Endpoint, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return newEndpoint(listener, grpc.Creds(c)), nil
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
