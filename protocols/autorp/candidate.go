package autorp

// followCandidacy stands as an RP, or withdraws, as the settings and the addresses say.
func (e *Engine) followCandidacy() {
	settings := e.config.Candidate
	if !e.own[settings.Addr] {
		settings = Candidate{}
	}
	if e.candidate.active() && settings.Addr != e.candidate.origin.Addr {
		e.candidate.say(nil)
		e.candidate.stop()
		// Our agent may be stopping too, and cannot wait for the farewell's hold time.
		e.announcements.removeIf(func(entry Entry) bool { return entry.Interface == "" })
	}
	if !settings.Addr.IsValid() {
		return
	}
	var mappings []Mapping
	for _, r := range settings.Ranges {
		mappings = append(mappings, Mapping{Range: r, RP: settings.Addr})
	}
	e.candidate.start(settings.Origin)
	e.candidate.say(mappings)
}
