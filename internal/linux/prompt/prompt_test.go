package prompt_test

import (
	"errors"
	"os"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/prompt"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestReceiveNeverWaitsAndNamesTheSender(t *testing.T) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0) // a blocking one
	testkit.Must(t, err)
	defer unix.Close(fd)
	loopback := [4]byte{127, 0, 0, 1}
	testkit.Must(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: loopback}))
	self, err := unix.Getsockname(fd)
	testkit.Must(t, err)

	var from unix.RawSockaddrInet4
	buffer := make([]byte, 16)
	if n, err := prompt.Receive(fd, buffer, &from); n != 0 || !errors.Is(err, unix.EAGAIN) {
		t.Fatalf("an empty socket gave %d octets and %v", n, err)
	}
	receive := func(want string) {
		t.Helper()
		_, _, err := unix.Recvfrom(fd, buffer, unix.MSG_PEEK) // this one waits
		testkit.Must(t, err)
		n, err := prompt.Receive(fd, buffer, &from)
		if string(buffer[:n]) != want || from.Addr != loopback || err != nil {
			t.Fatalf("got %q from %v, and %v", buffer[:n], from.Addr, err)
		}
	}
	testkit.Must(t, unix.Sendto(fd, []byte("question"), 0, self))
	receive("question")
	testkit.Must(t, prompt.Send(fd, []byte("answer"), nil, &from))
	receive("answer")
}

func TestPutWritesOnlyAHashTableOfItsTypes(t *testing.T) {
	if os.Geteuid() != 0 {
		testkit.Lacking(t, "root")
	}
	newMap := func(kind ebpf.MapType) *ebpf.Map {
		m, err := ebpf.NewMap(&ebpf.MapSpec{Type: kind, KeySize: 4, ValueSize: 8, MaxEntries: 1})
		testkit.Must(t, err)
		t.Cleanup(func() { _ = m.Close() })
		return m
	}
	hash := newMap(ebpf.Hash)
	testkit.Must(t, prompt.Put(hash, uint32(7), uint64(1)))
	testkit.Must(t, prompt.Put(hash, uint32(7), uint64(1<<40)))
	for name, err := range map[string]error{
		"a full table":  prompt.Put(hash, uint32(8), uint64(2)),
		"a long key":    prompt.Put(hash, [2]uint32{7}, uint64(2)),
		"a short value": prompt.Put(hash, uint32(7), uint32(2)),
		"an array":      prompt.Put(newMap(ebpf.Array), uint32(0), uint64(2)),
	} {
		if err == nil {
			t.Errorf("%s was no error", name)
		}
	}
	var value uint64
	testkit.Must(t, hash.Lookup(uint32(7), &value))
	if value != 1<<40 {
		t.Errorf("the value is %d", value)
	}
}
