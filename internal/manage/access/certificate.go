package access

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/google/renameio/v2"
)

// Authority is the name of the certificate that signs the others in a directory.
const Authority = "ca"

const authorityLifetime = 20 * 365 * 24 * time.Hour

// RoleOf returns what a client's certificate allows.
func RoleOf(c *x509.Certificate) Role {
	if slices.Contains(c.Subject.OrganizationalUnit, ReadOnly.String()) {
		return ReadOnly
	}
	return ReadWrite
}

// A Request is for a daemon's certificate if it has hosts, and else for a client's.
type Request struct {
	Name     string
	Hosts    []string // names and addresses
	Role     Role
	Lifetime time.Duration
	Replace  bool
}

// Certify writes NAME.pem and NAME.key in a directory, and its authority's if there is
// none yet. It returns the files that it wrote.
func Certify(dir string, r Request) (files []string, err error) {
	if err := errors.Join(checkName(r.Name), r.Role.check()); err != nil {
		return nil, err
	}
	if r.Name == Authority || r.Lifetime <= 0 {
		return nil, fmt.Errorf("a certificate needs some days to live, and another name than %s", Authority)
	}
	own := filepath.Join(dir, r.Name)
	authority := filepath.Join(dir, Authority)
	if !r.Replace && exists(own) {
		return nil, fmt.Errorf("there is a certificate or key for %s in %s already; --replace renews it", r.Name, dir)
	}
	if !exists(authority) {
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: "Coppice authority"}, IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
		}
		if err := errors.Join(os.MkdirAll(dir, 0o750), issue(authority, template, authorityLifetime, nil)); err != nil {
			return nil, err
		}
		files = []string{authority + ".pem", authority + ".key"}
	}
	signer, err := tls.LoadX509KeyPair(authority+".pem", authority+".key")
	if err != nil {
		return files, fmt.Errorf("load the authority: %w", err)
	}
	if err := issue(own, r.template(), r.Lifetime, &signer); err != nil {
		return files, err
	}
	return append(files, own+".pem", own+".key"), nil
}

func exists(stem string) bool {
	_, noCertificate := os.Lstat(stem + ".pem")
	_, noKey := os.Lstat(stem + ".key")
	return !errors.Is(noCertificate, fs.ErrNotExist) || !errors.Is(noKey, fs.ErrNotExist)
}

// template makes a certificate for a server or for a client, never both. So a router's key
// cannot be used to log in to another router.
func (r Request) template() *x509.Certificate {
	c := &x509.Certificate{Subject: pkix.Name{CommonName: r.Name}, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}
	for _, host := range r.Hosts {
		if ip := net.ParseIP(host); ip != nil {
			c.IPAddresses = append(c.IPAddresses, ip)
		} else {
			c.DNSNames = append(c.DNSNames, host)
		}
	}
	if len(r.Hosts) == 0 {
		c.ExtKeyUsage[0] = x509.ExtKeyUsageClientAuth
		c.Subject.OrganizationalUnit = []string{r.Role.String()}
	}
	return c
}

// issue signs a certificate with its own key if there is no signer.
func issue(stem string, template *x509.Certificate, lifetime time.Duration, signer *tls.Certificate) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template.NotBefore = time.Now().Add(-time.Hour)
	template.NotAfter = time.Now().Add(lifetime) // some clock may be behind
	parent := template
	signing := crypto.PrivateKey(key)
	if signer != nil {
		parent = signer.Leaf
		signing = signer.PrivateKey
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signing)
	if err != nil {
		return err
	}
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	beside := renameio.WithTempDir(filepath.Dir(stem))
	if err := renameio.WriteFile(stem+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}), 0o600, beside); err != nil {
		return err
	}
	return renameio.WriteFile(stem+".pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o644, beside)
}
