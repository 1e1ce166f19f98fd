package web

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server"
)

func TestOnlyLoopbackIsOpenUnlessWaived(t *testing.T) {
	for want, o := range map[string]Options{
		"needs --web-cert":        {Address: ":0"},
		"or else --no-tls":        {Address: "192.0.2.1:0", NoLogin: true},
		"needs --users":           {Address: "[::]:0", NoTLS: true},
		"both --web-cert and":     {Address: "127.0.0.1:0", Cert: "a.pem"},
		"has no users":            {Address: "127.0.0.1:0", UsersDir: t.TempDir()},
		"load the page's certifi": {Address: "127.0.0.1:0", Cert: "missing.pem", Key: "missing.key"},
		"is not an address":       {Address: "9380"},
	} {
		if _, err := Listen(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", o, err, want)
		}
	}
}

func TestRequestsNeedOurNameAndALogin(t *testing.T) {
	dir := t.TempDir()
	_, err := server.Certify(dir, server.CertificateRequest{Name: "noc", Hosts: []string{"noc.example.net", "127.0.0.1"}, Lifetime: time.Hour})
	testkit.Must(t, err)
	testkit.Must(t, server.AddUser(dir, server.User{Name: "ann", Role: server.ReadOnly}, "a long password"))
	l, err := Listen(t.Context(), Options{
		Address: "127.0.0.1:0", Hosts: []string{"Wall.example.net"}, UsersDir: dir, Cert: filepath.Join(dir, "noc.pem"), Key: filepath.Join(dir, "noc.key"),
	})
	testkit.Must(t, err)
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	serving.Go(func() { _ = l.Serve(t.Context(), nil) })

	authority, err := os.ReadFile(filepath.Join(dir, "ca.pem"))
	testkit.Must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	browser := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
	const right = "a long password"
	for _, c := range []struct {
		method, host, path, password string
		want                         int
	}{
		{"GET", "", "", right, 200},
		{"GET", "noc.example.net:9380", "events?until=20:14&q=x", right, 200},
		{"GET", "wall.example.net", "channel?group=ff3e::1", right, 200},
		{"GET", "localhost", "?page=99999999999999999999&status=<b>", right, 200},
		{"GET", "other.example.net", "", right, 403},
		{"GET", "127.0.0.1.example.net", "", right, 403},
		{"GET", "192.0.2.1", "static/style.css", right, 403},
		{"GET", "", "static/style.css", "", 401},
		{"GET", "", "alarms", "a wrong password", 401},
		{"POST", "", "", right, 405},
		{"GET", "", "channel?group=10.0.0.1", right, 400},
		{"GET", "", "channel?group=232.1.1.1&source=::1", right, 400},
		{"GET", "", "events?until=<b>", right, 400},
		{"GET", "", "static/..%2fpages%2flayout.html", right, 404},
	} {
		request, err := http.NewRequestWithContext(t.Context(), c.method, l.URL()+c.path, nil)
		testkit.Must(t, err)
		request.Host = c.host
		if c.password != "" {
			request.SetBasicAuth("ann", c.password)
		}
		response, err := browser.Do(request)
		testkit.Must(t, err)
		text, _ := io.ReadAll(response.Body)
		testkit.Must(t, response.Body.Close())
		if response.StatusCode != c.want || response.Header.Get("Content-Security-Policy") == "" || strings.Contains(string(text), "<b>\"") {
			t.Errorf("%+v: got %d: %s", c, response.StatusCode, text)
		}
	}
}
