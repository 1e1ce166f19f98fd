package router

import "testing"

func TestATurnTakesABoundedBatchOfPackets(t *testing.T) {
	packet := func(version byte, size int) []byte {
		p := make([]byte, size)
		p[0] = version << 4
		return p
	}
	for _, c := range []struct {
		name   string
		packet []byte
		want   int
	}{
		{"full IPv4", packet(4, 1500), 1},
		{"full IPv6", packet(6, 1500), 3},
		{"small IPv6", packet(6, 76), batchPackets},
		{"empty", nil, batchPackets},
	} {
		queue := make(chan []byte, 100)
		for range cap(queue) {
			queue <- c.packet
		}
		got := 0
		drain(poll(queue), roomForAddresses, func([]byte) { got++ })
		if got != c.want {
			t.Errorf("%s: a turn took %d packets, want %d", c.name, got, c.want)
		}
	}
}
