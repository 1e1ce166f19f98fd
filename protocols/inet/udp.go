package inet

import "encoding/binary"

// UDPChecksumHolds checks a payload that is a whole UDP datagram. It accepts a checksum that
// the sender left for its network card to finish, since a virtual link delivers it so.
func (d Datagram) UDPChecksumHolds() bool {
	if len(d.Payload) < udpHeaderLen {
		return false
	}
	pseudo := pseudoHeaderSum(d.Src, d.Dst, UDP, len(d.Payload))
	return sum(pseudo, d.Payload) == 0xffff || binary.BigEndian.Uint16(d.Payload[6:]) == pseudo
}
