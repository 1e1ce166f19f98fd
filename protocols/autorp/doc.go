// Package autorp is Auto-RP, by which IPv4 routers learn their rendezvous points. It is Cisco's
// forerunner of the bootstrap router, and has no RFC.
//
// A candidate RP announces its groups to 224.0.1.39 (candidate.go). A mapping agent hears those
// announcements, picks one RP for each range of groups, and sends its choice to 224.0.1.40
// (agent.go). Every router listens to that (listener.go). All of it is soft state, which is
// repeated (speaker.go) and lasts for a hold time (cache.go).
//
// The two groups can have no RP themselves. Other routers flood them in dense mode. This engine
// relays each message by itself instead (relay.go), since a boundary has to edit what crosses it (boundary.go).
//
// An [Engine] does nothing until its [Config] turns on some role. See package engine for how to drive it.
package autorp
