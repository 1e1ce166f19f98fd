// Package payloads makes the UDP payloads of the kinds of stream whose health can be measured.
package payloads

import (
	"encoding/binary"
	"slices"
)

// RTP returns a packet with no extension.
func RTP(ssrc uint32, sequence uint16, timestamp uint32, media []byte) []byte {
	header := binary.BigEndian.AppendUint16([]byte{0x80, 96}, sequence)
	header = binary.BigEndian.AppendUint32(header, timestamp)
	return append(binary.BigEndian.AppendUint32(header, ssrc), media...)
}

// Mold returns a packet of MoldUDP64 with some short messages. The session has ten letters.
func Mold(session string, sequence uint64, count uint16) []byte {
	header := binary.BigEndian.AppendUint64([]byte(session), sequence)
	return append(binary.BigEndian.AppendUint16(header, count), slices.Repeat([]byte{0, 3, 'a', 'b', 'c'}, int(count))...)
}

// TSPacket returns a packet of a transport stream that has only a payload.
func TSPacket(pid uint16, counter uint64) []byte {
	packet := make([]byte, 188)
	packet[0] = 0x47
	binary.BigEndian.PutUint16(packet[1:], pid)
	packet[3] = 0x10 | byte(counter%16)
	return packet
}

// TS returns the nth datagram of a transport stream: five packets of video, one of audio, and one of stuffing.
func TS(n uint64) (datagram []byte) {
	for i := range uint64(5) {
		datagram = append(datagram, TSPacket(0x100, 5*n+i)...)
	}
	return slices.Concat(datagram, TSPacket(0x101, n), TSPacket(0x1fff, 0))
}
