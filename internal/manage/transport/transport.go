// Package transport has what the daemon and its clients both need to connect: the place of
// the Unix socket, and the loading of TLS certificates.
package transport

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
)

// Socket returns the path of the gNMI socket in a run directory.
func Socket(runDir string) string { return filepath.Join(runDir, "gnmi.sock") }

// TLSFiles names PEM files: our own certificate and key, and the authority
// that must have signed the other side's.
type TLSFiles struct {
	Cert, Key, CA string
}

// Load reads the files that are named.
func (f TLSFiles) Load() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.Cert != "" || f.Key != "" {
		pair, err := tls.LoadX509KeyPair(f.Cert, f.Key)
		if err != nil {
			return nil, fmt.Errorf("load the certificate %q and the key %q: %w", f.Cert, f.Key, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if f.CA != "" {
		text, err := os.ReadFile(f.CA)
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("%s holds no PEM certificate", f.CA)
		}
		config.ClientCAs = config.RootCAs
	}
	return config, nil
}
