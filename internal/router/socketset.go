package router

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
)

// A device is the VRF device of a network instance. That of the default instance is zero.
type device struct {
	vrf   string
	index int
}

// A socketSet keeps a socket open for each of some instances, bound to its VRF device, and reads
// it on a goroutine of its own. One goroutine may change the set, and any may look a socket up.
type socketSet[S io.Closer] struct {
	open func(device) (S, error)
	// read goes on until ctx ends.
	read func(ctx context.Context, by device, socket S)

	mu    sync.Mutex
	byVRF map[string]*openSocket[S]
}

type openSocket[S io.Closer] struct {
	device  device
	socket  S
	cancel  context.CancelFunc
	reading sync.WaitGroup
}

// follow closes the sockets of other devices, and opens those that are missing.
func (s *socketSet[S]) follow(devices []device) error {
	var errs []error
	for _, old := range s.takeOut(devices) {
		old.cancel()
		old.reading.Wait()
		errs = append(errs, old.socket.Close())
	}
	for _, d := range devices {
		if _, err := s.get(d.vrf); err != nil {
			errs = append(errs, s.add(d))
		}
	}
	return errors.Join(errs...)
}

// takeOut returns the sockets that belong to none of some devices.
func (s *socketSet[S]) takeOut(kept []device) (unwanted []*openSocket[S]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for vrf, o := range s.byVRF {
		if !slices.Contains(kept, o.device) {
			unwanted = append(unwanted, o)
			delete(s.byVRF, vrf)
		}
	}
	return unwanted
}

func (s *socketSet[S]) add(d device) error {
	socket, err := s.open(d)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	o := &openSocket[S]{device: d, socket: socket, cancel: cancel}
	o.reading.Go(func() { s.read(ctx, d, socket) })

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byVRF == nil {
		s.byVRF = map[string]*openSocket[S]{}
	}
	s.byVRF[d.vrf] = o
	return nil
}

func (s *socketSet[S]) get(vrf string) (socket S, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.byVRF[vrf]; o != nil {
		return o.socket, nil
	}
	return socket, fmt.Errorf("the network instance %q has no socket", vrf)
}

// Close closes them all.
func (s *socketSet[S]) Close() error { return s.follow(nil) }
