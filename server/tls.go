package server

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// security returns the credentials of --listen: never plaintext by accident.
func (o Options) security() ([]grpc.ServerOption, error) {
	switch none := o.TLS == (transport.TLSFiles{}); {
	case o.Listen == "" && !none:
		return nil, errors.New("the TLS flags need --listen")
	case o.Insecure && !none:
		return nil, errors.New("--insecure means no TLS; drop it or the TLS flags")
	case o.Listen == "", o.Insecure:
		return nil, nil
	case o.TLS.Cert == "" || o.TLS.Key == "":
		return nil, errors.New("--listen needs --tls-cert and --tls-key, which `coppice certificate` makes, or else --insecure for plaintext")
	}
	var latest atomic.Pointer[tls.Config]
	load := func() error {
		config, err := o.TLS.Load()
		if err != nil {
			return err
		}
		if config.ClientCAs != nil { // or else Go would trust the machine's authorities
			config.ClientAuth = tls.VerifyClientCertIfGiven
		}
		config.SessionTicketsDisabled = true // a resumed session would outlive its authority
		latest.Store(config)
		return nil
	}
	// Reading three small files costs less than the handshake does.
	perClient := func(*tls.ClientHelloInfo) (*tls.Config, error) {
		if err := load(); err != nil {
			o.Log.Write(logging.Management, slog.LevelWarn, "keeping the last good certificates", logging.Because(err))
		}
		return latest.Load(), nil
	}
	return []grpc.ServerOption{grpc.Creds(credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: perClient}))}, load()
}
