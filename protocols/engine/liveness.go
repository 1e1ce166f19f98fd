package engine

// Liveness is what a failure detector, such as BFD, says of a neighbour.
type Liveness uint8

const (
	// Unmonitored says nothing: there is no session, or an operator has shut it down.
	Unmonitored Liveness = iota
	// Alive says that packets pass both ways.
	Alive
	// Dead says that they did, and that nothing comes now.
	Dead
	// OneWay follows Dead while we hear the neighbour and it does not hear us.
	OneWay
)
