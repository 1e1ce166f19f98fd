package gnmiserver

import (
	"crypto/tls"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/coppice-net/coppice/internal/manage/access"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/endpoint"
)

// A tcpFixture is the fixture's service on a TCP port.
type tcpFixture struct {
	*fixture

	address, keys string
}

func (d tcpFixture) certify(dir string, r access.Request) transport.TLSFiles {
	r.Lifetime, r.Replace = time.Hour, true
	_, err := access.Certify(dir, r)
	testkit.Must(d.t, err)
	return transport.TLSFiles{Cert: filepath.Join(dir, r.Name+".pem"), Key: filepath.Join(dir, r.Name+".key"), CA: filepath.Join(d.keys, "ca.pem")}
}

var routerCertificate = access.Request{Name: "router", Hosts: []string{"127.0.0.1"}}

func newTCPFixture(t *testing.T, insecure bool) tcpFixture {
	t.Helper()
	d := tcpFixture{fixture: newFixture(t), keys: t.TempDir()}
	tcp := endpoint.TCP{Address: "127.0.0.1:0", Insecure: insecure}
	if !insecure {
		tcp.TLS = d.certify(d.keys, routerCertificate)
	}
	e := endpoint.NewTCP(tcp, d.service.log)
	_, err := e.Bind(t.Context())
	testkit.Must(t, err)
	go func() { _ = e.Serve(t.Context(), d.service.Register) }()
	d.address = e.Addr().String()
	return d
}

func (d tcpFixture) addUser(name, password string, role access.Role) {
	testkit.Must(d.t, access.EditUsers(d.dir, func(u access.Users) error { return u.Add(name, password, role) }))
}

func codeOf(err error) codes.Code {
	if refusal, is := errors.AsType[*client.Error](err); is {
		return refusal.Code
	}
	return codes.OK
}

// expect tries a Subscribe and then, if that is let in, a Set.
func (d tcpFixture) expect(want codes.Code, o client.Options) {
	d.t.Helper()
	o.Address = d.address
	if !o.Insecure {
		o.TLS.CA = filepath.Join(d.keys, "ca.pem")
	}
	c, err := client.New(o)
	testkit.Must(d.t, err)
	defer c.Close()
	_, err = c.Fetch(d.t.Context(), "/system")
	if err == nil {
		err = c.Set(d.t.Context(), client.Edit{Update: []client.Assignment{{Path: "/system/config/hostname", Value: "x"}}})
	}
	if codeOf(err) != want {
		d.t.Errorf("%+v: got %v, want %v", o, err, want)
	}
}

func TestCertificatesHaveRolesAndAreReloaded(t *testing.T) {
	d := newTCPFixture(t, false)
	operator := d.certify(d.keys, access.Request{Name: "operator", Role: access.ReadWrite})
	d.expect(codes.OK, client.Options{TLS: operator})
	d.expect(codes.PermissionDenied, client.Options{TLS: d.certify(d.keys, access.Request{Name: "collector"})})
	d.wantLog(`msg=set user=operator from=127.0.0.1:\d+ result=OK paths="\[UPDATE /system/config/hostname\]"`)
	d.wantLog(`msg=set user=collector .* result=PermissionDenied`)
	d.expect(codes.Unauthenticated, client.Options{})
	d.expect(codes.Unavailable, client.Options{Insecure: true})
	d.expect(codes.Unavailable, client.Options{TLS: d.certify(t.TempDir(), access.Request{Name: "intruder"})})
	d.expect(codes.Unavailable, client.Options{TLS: d.certify(d.keys, routerCertificate)})

	config, err := operator.Load()
	testkit.Must(t, err)
	config.MinVersion, config.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	if _, err := (&tls.Dialer{Config: config}).DialContext(t.Context(), "tcp", d.address); err == nil || !strings.Contains(err.Error(), "protocol version") {
		t.Error("TLS 1.1 gives", err)
	}

	testkit.Must(t, os.WriteFile(filepath.Join(d.keys, "router.key"), []byte("half written"), 0o600))
	d.expect(codes.OK, client.Options{TLS: operator})
	d.wantLog("keeping the last good certificates")
	testkit.Must(t, errors.Join(os.Remove(filepath.Join(d.keys, "ca.pem")), os.Remove(filepath.Join(d.keys, "ca.key"))))
	d.certify(d.keys, routerCertificate)
	d.expect(codes.Unavailable, client.Options{TLS: operator})
	d.expect(codes.OK, client.Options{TLS: d.certify(d.keys, access.Request{Name: "operator", Role: access.ReadWrite})})
}

func TestPasswords(t *testing.T) {
	d := newTCPFixture(t, false)
	d.addUser("admin", "first secret", access.ReadWrite)
	d.expect(codes.OK, client.Options{Username: "admin", Password: "first secret"})
	d.addUser("admin", "second secret", access.ReadOnly)
	d.expect(codes.Unauthenticated, client.Options{Username: "admin", Password: "first secret"})
	d.expect(codes.PermissionDenied, client.Options{Username: "admin", Password: "second secret"})
	if stored, _ := os.ReadFile(filepath.Join(d.dir, "users.json")); strings.Contains(string(stored), "secret") {
		t.Errorf("it stores %s", stored)
	}

	guesser, err := client.New(client.Options{Address: d.address, TLS: transport.TLSFiles{CA: d.keys + "/ca.pem"}, Username: "root", Password: "guess"})
	testkit.Must(t, err)
	defer guesser.Close()
	for guesses := 0; codeOf(err) != codes.ResourceExhausted; guesses++ {
		_, err = guesser.Get(t.Context(), "/", gnmi.GetRequest_ALL)
		if guesses > 20 || err == nil {
			t.Fatalf("guess %d gave %v", guesses, err)
		}
	}
	d.wantLog(`a login has failed" user=root from=127.0.0.1`)
	d.expect(codes.OK, client.Options{TLS: d.certify(d.keys, access.Request{Name: "operator", Role: access.ReadWrite})})
}

func TestSubscriptionEndsWithItsLogin(t *testing.T) {
	for name, user := range map[string]string{"deleted": "collector", "shut out by the first user": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newTCPFixture(t, true)
			if user != "" {
				d.addUser(user, "a secret", access.ReadOnly)
			}
			c, err := client.New(client.Options{Address: d.address, Insecure: true, Username: user, Password: "a secret"})
			testkit.Must(t, err)
			defer c.Close()
			d.set("/system/config/hostname", "x")
			const period, patience = 100 * time.Millisecond, 300
			samples := streamOf(&gnmi.Subscription{Path: path("/system/config"), Mode: gnmi.SubscriptionMode_SAMPLE, SampleInterval: uint64(period)})
			received := 0
			err = c.Subscribe(t.Context(), samples, func(*gnmi.SubscribeResponse) error {
				received++
				switch received {
				case 15: // it has passed a check by now
					return access.EditUsers(d.dir, func(u access.Users) error {
						delete(u, user)
						return u.Add("admin", "another secret", access.ReadWrite)
					})
				case patience:
					return errors.New("it goes on")
				}
				return nil
			})
			if codeOf(err) != codes.Unauthenticated || received < 15 {
				t.Errorf("after %d responses: %v", received, err)
			}
		})
	}
}

func TestPlaintextIsOpenOnlyWhileThereIsNoUser(t *testing.T) {
	d := newTCPFixture(t, true)
	d.expect(codes.OK, client.Options{Insecure: true, Username: "anything"})
	testkit.Must(t, os.WriteFile(filepath.Join(d.dir, "users.json"), []byte(`{"version": 1, "us`), 0o600))
	d.expect(codes.Unauthenticated, client.Options{Insecure: true})

	testkit.Must(t, os.Remove(filepath.Join(d.dir, "users.json")))
	testkit.Must(t, access.EditUsers(d.dir, func(u access.Users) error { return u.Add("admin", "only for tests", access.ReadWrite) }))
	d.expect(codes.Unauthenticated, client.Options{Insecure: true})
	d.expect(codes.OK, client.Options{Insecure: true, Username: "admin", Password: "only for tests"})
}
