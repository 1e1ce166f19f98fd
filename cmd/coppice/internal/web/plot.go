package web

import (
	"fmt"
	"math"
	"time"
)

// A plot covers the whole minutes that there are points of, up to five.
const (
	plotPeriod = 2 * time.Second
	plotPoints = 150
	plotHeight = 100 // in the units of its paths
)

// A point has no rate while that is unknown.
type point struct {
	bits, loss float32
	known      bool
}

// follow keeps a brief loss that came between two points.
func (c *channel) follow(plot bool) {
	if c.Loss != nil {
		c.loss = max(c.loss, float32(*c.Loss))
	}
	if plot {
		c.points = append(c.points[max(0, len(c.points)-plotPoints+1):], point{bits: float32(c.Bits), loss: c.loss, known: c.Status != unknown})
		c.loss = 0
	}
}

// A plot is the data of two SVG paths: a line for the rate, and bars for the loss. The latest point is at the right.
type plot struct {
	Rate, Loss string
	// These are the values at the top.
	Bits, Lost     float64
	Width, Minutes int
}

func plotOf(points []point) plot {
	const perMinute = int(time.Minute / plotPeriod)
	p := plot{Minutes: max(1, (len(points)+perMinute-1)/perMinute)}
	p.Width = p.Minutes * perMinute
	for _, at := range points {
		p.Bits, p.Lost = max(p.Bits, float64(at.bits)), max(p.Lost, float64(at.loss))
	}
	p.Bits, p.Lost = roundUp(1.1*p.Bits), roundUp(p.Lost)
	var rate, loss []byte
	for n, at := range points {
		x := p.Width - len(points) + n + 1
		y := plotHeight * (1 - float64(at.bits)/max(1, p.Bits))
		switch {
		case !at.known:
		case n == 0 || !points[n-1].known:
			rate = fmt.Appendf(rate, "M%d %.0fH%d", x-1, y, x)
		default:
			rate = fmt.Appendf(rate, "L%d %.0f", x, y)
		}
		if at.loss > 0 { // even one packet must show
			loss = fmt.Appendf(loss, "M%d %dv-%.0fh1V%[2]d", x-1, plotHeight, max(plotHeight/10, plotHeight*float64(at.loss)/p.Lost))
		}
	}
	p.Rate, p.Loss = string(rate), string(loss)
	return p
}

// roundUp returns the next of 1, 2, 5, 10, 20 and so on, or zero for zero.
func roundUp(value float64) float64 {
	if value <= 0 {
		return 0
	}
	power := math.Pow(10, math.Floor(math.Log10(max(1, value))))
	for _, step := range []float64{1, 2, 5} {
		if step*power >= value {
			return step * power
		}
	}
	return 10 * power
}
