package traffic

import "time"

// maxOutages bounds the list of a stream that keeps losing packets.
const maxOutages = 1000

// An Outage is a run of lost packets. Its times are those of the sender's schedule, so
// a stall of this process adds nothing to them.
type Outage struct {
	At      time.Duration `json:"at-ns"` // from the stream's first packet
	Length  time.Duration `json:"length-ns"`
	Lost    uint64        `json:"lost"`
	Unended bool          `json:"unended,omitzero"` // the receiver left before the stream came back
}

// Outages returns the first thousand, in order.
func (r *Receiver) Outages() (outages []Outage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	period := func(packets uint64) time.Duration {
		return time.Duration(packets) * time.Second / time.Duration(r.sender.Rate)
	}
	end := max(r.next, r.leftAt)
	for number := r.first; number < end && len(outages) < maxOutages; number++ {
		began := number
		for number < end && r.seen.Bit(int(number)) == 0 {
			number++
		}
		if lost := number - began; lost > 0 {
			outages = append(outages, Outage{At: period(began), Length: period(lost), Lost: lost, Unended: number == end})
		}
	}
	return outages
}
