// Package msdp is the Multicast Source Discovery Protocol (RFC 3618), by which RPs tell each
// other of their active sources: across domains, or within an anycast set (RFC 3446). It
// exists only for IPv4.
//
// An [Engine] has no socket. Its output asks a driver for TCP connections, and gives it
// octets to write. The driver tells it what becomes of both, and hands it what it reads.
// PIM gives it the sources of our own RP, and gets those of the others. Package engine has
// the rules that all engines follow.
//
// # Reading the source
//
// Each peer has the connection state machine of §11 (peer.go). A Source-Active that comes
// in (receive.go) must pass the peer-RPF check (rpf.go), the peer's filter and its limit.
// Its channels then become entries of the cache (cache.go).
//
// Nothing is queued for a peer. All entries stand in one line, and one that is new or due
// for its periodic advertisement goes to the end. Each peer has only its place in that
// line, and moves on as its connection takes more (advertise.go). So a peer that reads
// slowly costs no more memory than any other, and keeps nobody waiting.
package msdp
