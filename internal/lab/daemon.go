package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/transport"
)

// daemonTimeout is how long a daemon gets to start or stop. It must be enough under QEMU.
const daemonTimeout = 2 * time.Minute

// A Daemon is `coppice run` in a namespace.
type Daemon struct {
	Binary    string
	Dir       string // its state, its socket and its log
	Args      []string
	Namespace *Namespace
	// Outlive lets it run on after this process.
	Outlive bool

	// Client and Process are set while it runs.
	Client  *client.Client
	Process *os.Process

	exited  chan struct{}
	failure error
}

// Socket returns the path of its gNMI socket.
func (d *Daemon) Socket() string { return transport.Socket(d.Dir) }

// Log returns what it has logged.
func (d *Daemon) Log() string {
	text, _ := os.ReadFile(filepath.Join(d.Dir, "log"))
	return strings.TrimSpace(string(text))
}

// Start starts it, and waits until it answers.
func (d *Daemon) Start(ctx context.Context) (err error) {
	if err := d.spawn(); err != nil {
		return err
	}
	d.Client, err = client.New(client.Options{Address: d.Socket()})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, daemonTimeout)
	defer cancel()
	go func(exited <-chan struct{}) {
		select {
		case <-exited:
			cancel()
		case <-ctx.Done():
		}
	}(d.exited)
	if _, err := d.Client.GNMI.Capabilities(ctx, &gnmi.CapabilityRequest{}, grpc.WaitForReady(true)); err != nil {
		return errors.Join(fmt.Errorf("the daemon did not start: %s", d.Log()), d.Stop(syscall.SIGTERM))
	}
	return nil
}

func (d *Daemon) spawn() error {
	if err := os.MkdirAll(d.Dir, 0o750); err != nil {
		return err
	}
	log, err := os.OpenFile(filepath.Join(d.Dir, "log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(d.Binary, append([]string{"run", "--state-dir", d.Dir, "--run-dir", d.Dir}, d.Args...)...) //nolint:noctx // Stop ends it
	cmd.Stdout = log
	cmd.Stderr = log
	// Its own process group keeps the terminal's Ctrl-C from it, so that the lab can stop it in order.
	// Only a daemon that outlives us gets its own session: the scheduler shares the CPU equally
	// among sessions, and would ignore its priority.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if d.Outlive {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	}
	if err := d.Namespace.Do(cmd.Start); err != nil {
		return err
	}
	d.Process = cmd.Process
	d.exited = make(chan struct{})
	go func() {
		d.failure = cmd.Wait()
		close(d.exited)
	}()
	return nil
}

// Stop signals it, if it runs, and waits for its end.
func (d *Daemon) Stop(signal syscall.Signal) error {
	if d.Process == nil {
		return nil
	}
	process := d.Process
	_ = process.Signal(signal)
	_ = process.Signal(syscall.SIGCONT) // see [Lab.PowerOff]
	defer time.AfterFunc(daemonTimeout, func() { _ = process.Kill() }).Stop()
	<-d.exited
	if d.Client != nil {
		_ = d.Client.Close()
	}
	d.Client = nil
	d.Process = nil
	if d.failure != nil && signal != syscall.SIGKILL {
		return fmt.Errorf("the daemon in %s failed: %w", d.Dir, d.failure)
	}
	return nil
}
