// Package prompt makes system calls that return at once, without telling Go's scheduler.
//
// The first ordinary call of an idle process wakes the runtime's monitor thread, which then
// wakes every 20 µs to see whether a call has blocked. Where the two share a CPU, that takes
// longer than the work between a report and its Join.
//
// The monitor also preempts goroutines, and polls the network while every thread is busy. So
// whoever goes on working for long after these calls must call [WakeMonitor].
package prompt

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// WakeMonitor wakes the runtime's monitor thread, which stays awake until the process is idle.
func WakeMonitor() {
	_, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0) // any ordinary call does that
}

// Read is [unix.Read] for a non-blocking socket.
func Read(fd int, buffer []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_READ, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(buffer))), uintptr(len(buffer))))
}

// Write is [unix.Write] for a non-blocking socket.
func Write(fd int, message []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_WRITE, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(message))), uintptr(len(message))))
}

// An Address is a socket's, as the kernel lays it out.
type Address interface {
	unix.RawSockaddrInet4 | unix.RawSockaddrInet6 | unix.RawSockaddrLinklayer
}

// Receive is recvmsg(2). It fills in the sender's address.
func Receive[A Address](fd int, buffer []byte, from *A) (int, error) {
	m := header(buffer, from)
	return result(unix.RawSyscall(unix.SYS_RECVMSG, uintptr(fd), uintptr(unsafe.Pointer(&m)), unix.MSG_DONTWAIT))
}

// Send is sendmsg(2).
func Send[A Address](fd int, packet, control []byte, to *A) error {
	m := header(packet, to)
	m.Control = unsafe.SliceData(control)
	m.SetControllen(len(control))
	_, err := result(unix.RawSyscall(unix.SYS_SENDMSG, uintptr(fd), uintptr(unsafe.Pointer(&m)), unix.MSG_DONTWAIT))
	return err
}

func header[A Address](data []byte, peer *A) unix.Msghdr {
	vector := &unix.Iovec{Base: unsafe.SliceData(data)}
	vector.SetLen(len(data))
	return unix.Msghdr{Name: (*byte)(unsafe.Pointer(peer)), Namelen: uint32(unsafe.Sizeof(*peer)), Iov: vector, Iovlen: 1}
}

func result(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
