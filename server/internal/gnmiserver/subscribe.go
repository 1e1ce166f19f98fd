package gnmiserver

import (
	"errors"
	"io"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Subscribe serves one subscription, in the mode ONCE, POLL or STREAM (§3.5).
func (s *Service) Subscribe(stream gnmi.GNMI_SubscribeServer) error {
	select {
	case s.subscriptions <- struct{}{}:
		defer func() { <-s.subscriptions }()
	default:
		return status.Errorf(codes.ResourceExhausted, "there are already %d subscriptions", maxSubscriptions)
	}
	request, err := stream.Recv()
	if err != nil {
		return ignoreEOF(err)
	}
	list := request.GetSubscribe()
	if list == nil {
		return status.Error(codes.InvalidArgument, "the first request must be a subscription list")
	}
	if err := checkEncoding(list.GetEncoding()); err != nil {
		return err
	}
	depth, err := depthOf(request.GetExtension())
	if err != nil {
		return err
	}
	feeds, err := feedsOf(list, depth)
	if err != nil {
		return err
	}
	out := &notifier{stream: stream, prefix: replyPrefix(list.GetPrefix()), encoding: list.GetEncoding()}
	switch list.GetMode() {
	case gnmi.SubscriptionList_STREAM:
		return s.stream(out, feeds, list.GetUpdatesOnly())
	case gnmi.SubscriptionList_POLL:
		return s.poll(out, feeds, list.GetUpdatesOnly())
	default:
		return s.once(out, feeds, list.GetUpdatesOnly())
	}
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (s *Service) once(out *notifier, feeds []*feed, updatesOnly bool) error {
	for _, f := range feeds {
		if !updatesOnly {
			f.sendAll(out, s.store.Snapshot(f.selection), everyLeaf)
		}
	}
	return out.sync()
}

// poll sends the first snapshot unasked. With updates_only that one is empty.
func (s *Service) poll(out *notifier, feeds []*feed, updatesOnly bool) error {
	for ; ; updatesOnly = false {
		if err := s.once(out, feeds, updatesOnly); err != nil {
			return err
		}
		request, err := out.stream.Recv()
		if err != nil {
			return ignoreEOF(err)
		}
		if request.GetPoll() == nil {
			return status.Error(codes.InvalidArgument, "only polls may follow the subscription list")
		}
	}
}

// stream reads no more from the client, and so outlives its half-close.
func (s *Service) stream(out *notifier, feeds []*feed, updatesOnly bool) error {
	changed := make(chan struct{}, 1)
	for _, f := range feeds {
		f.start(s.store, changed, out, updatesOnly)
	}
	defer func() {
		for _, f := range feeds {
			f.watch.Stop()
		}
	}()
	if err := out.sync(); err != nil {
		return err
	}
	timer := time.NewTimer(0)
	for {
		select {
		case <-out.stream.Context().Done():
			return status.FromContextError(out.stream.Context().Err()).Err()
		case <-changed:
		case <-timer.C:
		}
		wait := time.Hour
		for _, f := range feeds {
			wait = min(wait, f.step(out))
		}
		if out.err != nil {
			return out.err
		}
		timer.Reset(wait)
	}
}
