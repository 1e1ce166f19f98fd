package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/access"
)

// DefaultAddress is where the pages are served unless the operator says otherwise.
const DefaultAddress = "127.0.0.1:9380"

// Options say who may see the pages.
type Options struct {
	Address string
	// Hosts are the names by which browsers reach it, beside those of the certificate.
	Hosts     []string
	Cert, Key string // PEM files
	// UsersDir is a state directory whose users may log in.
	UsersDir string
	// These waive what an address other than loopback needs.
	NoTLS, NoLogin bool
}

// A Listener is an open socket, and its rules.
type Listener struct {
	socket net.Listener
	hosts  []string
	tls    *tls.Config      // may be nil
	users  *access.UserFile // likewise
	logins *access.Checker
}

// Listen opens no socket unless the options make it safe, or waive that.
func Listen(ctx context.Context, o Options) (*Listener, error) {
	address, err := net.ResolveTCPAddr("tcp", o.Address)
	if err != nil {
		return nil, fmt.Errorf("%q is not an address to listen on: %w", o.Address, err)
	}
	switch local := address.IP.IsLoopback(); {
	case (o.Cert == "") != (o.Key == ""):
		return nil, errors.New("TLS needs both --web-cert and --web-key")
	case !local && o.Cert == "" && !o.NoTLS:
		return nil, fmt.Errorf("%s is not loopback, so it needs --web-cert and --web-key, or else --no-tls", o.Address)
	case !local && o.UsersDir == "" && !o.NoLogin:
		return nil, fmt.Errorf("%s is not loopback, so it needs --users, or else --no-login", o.Address)
	}

	named, _, _ := net.SplitHostPort(o.Address)
	l := &Listener{hosts: append([]string{"localhost", named}, o.Hosts...), logins: access.NewChecker()}
	if err := errors.Join(l.loadCertificate(o), l.loadUsers(o)); err != nil {
		return nil, err
	}
	l.socket, err = new(net.ListenConfig).Listen(ctx, "tcp", address.String())
	return l, err
}

func (l *Listener) loadCertificate(o Options) error {
	if o.Cert == "" {
		return nil
	}
	certificate, err := tls.LoadX509KeyPair(o.Cert, o.Key)
	if err != nil {
		return fmt.Errorf("load the page's certificate: %w", err)
	}
	l.tls = &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	return nil
}

func (l *Listener) loadUsers(o Options) error {
	if o.UsersDir == "" {
		return nil
	}
	l.users = access.NewUserFile(o.UsersDir)
	users, err := l.users.Recent()
	if err == nil && len(users) == 0 {
		err = fmt.Errorf("%s has no users; add one with: coppice user add --state-dir %[1]s NAME", o.UsersDir)
	}
	return err
}

// URL returns that of the first page.
func (l *Listener) URL() string {
	if l.tls != nil {
		return "https://" + l.socket.Addr().String() + "/"
	}
	return "http://" + l.socket.Addr().String() + "/"
}

// Close is for a listener that is not served.
func (l *Listener) Close() error { return l.socket.Close() }

// isOurHost keeps out a page of another site whose name has been pointed at this address.
func (l *Listener) isOurHost(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	literal, _ := netip.ParseAddr(host)
	switch {
	case host == "":
		return false
	case literal.IsLoopback(), local != nil && literal == local.AddrPort().Addr().Unmap().WithZone(""):
		return true
	case l.tls != nil && l.tls.Certificates[0].Leaf.VerifyHostname(host) == nil:
		return true
	}
	return slices.ContainsFunc(l.hosts, func(name string) bool { return strings.EqualFold(name, host) })
}

// logIn returns an HTTP status.
func (l *Listener) logIn(r *http.Request) (status int, err error) {
	if l.users == nil {
		return http.StatusOK, nil
	}
	name, password, given := r.BasicAuth()
	if !given {
		return http.StatusUnauthorized, errors.New("log in to see this page")
	}
	users, err := l.users.Recent()
	if err != nil {
		return http.StatusInternalServerError, errors.New("the file of users cannot be read")
	}
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	_, err = l.logins.Check(r.Context(), users, from.Addr(), name, password)
	switch {
	case errors.Is(err, access.ErrSlowDown):
		return http.StatusTooManyRequests, err
	case err != nil:
		return http.StatusUnauthorized, err
	}
	return http.StatusOK, nil
}

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

func (l *Listener) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", policy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-store")
		if !l.isOurHost(r) {
			http.Error(w, "This is not a name of this server. Give it with --host.", http.StatusForbidden)
			return
		}
		status, err := l.logIn(r)
		if status == http.StatusUnauthorized {
			header.Set("WWW-Authenticate", `Basic realm="Coppice", charset="UTF-8"`)
		}
		if err != nil {
			http.Error(w, err.Error(), status)
			return
		}
		next.ServeHTTP(w, r)
	})
}
