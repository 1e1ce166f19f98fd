package prompt

import (
	"fmt"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Put adds or replaces an entry of a plain hash table, whose key and value are laid out as in C.
// It refuses other kinds of map, since an update of some waits for the running programs.
func Put[K, V any](m *ebpf.Map, key K, value V) error {
	if m.Type() != ebpf.Hash || uintptr(m.KeySize()) != unsafe.Sizeof(key) || uintptr(m.ValueSize()) != unsafe.Sizeof(value) {
		return fmt.Errorf("%v is no hash table from %T to %T", m, key, value)
	}
	err := update(m.FD(), uintptr(unsafe.Pointer(&key)), uintptr(unsafe.Pointer(&value)))
	runtime.KeepAlive(m)
	if err != nil {
		return fmt.Errorf("update %v: %w", m, err)
	}
	return nil
}

// update takes addresses as numbers. The directive keeps what they point to alive and in place.
//
//go:uintptrescapes
func update(fd int, key, value uintptr) error {
	request := struct {
		fd, _             uint32
		key, value, flags uint64
	}{fd: uint32(fd), key: uint64(key), value: uint64(value), flags: unix.BPF_ANY}
	_, err := result(unix.RawSyscall(unix.SYS_BPF, unix.BPF_MAP_UPDATE_ELEM, uintptr(unsafe.Pointer(&request)), unsafe.Sizeof(request)))
	return err
}
