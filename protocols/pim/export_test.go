package pim

// SetSlice sets how many steps of the sweeps one turn takes.
func (e *Engine) SetSlice(steps int) {
	e.tib.sweeps.slice = steps
	e.tib.sweeps.budget = steps
}
