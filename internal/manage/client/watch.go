package client

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
)

// WatchOptions say what [Client.Watch] prints.
type WatchOptions struct {
	Sample      time.Duration // zero for changes as they happen
	UpdatesOnly bool
	JSON        bool
}

type event struct {
	Time    time.Time       `json:"time"`
	Path    string          `json:"path"`
	Value   json.RawMessage `json:"value,omitempty"`
	Deleted bool            `json:"deleted,omitempty"`
}

// Watch prints a line for each update and delete, until ctx ends.
func (c *Client) Watch(ctx context.Context, w io.Writer, o WatchOptions, paths ...string) error {
	list, err := c.subscription(gnmi.SubscriptionList_STREAM, paths)
	if err != nil {
		return err
	}
	list.Encoding = gnmi.Encoding_JSON_IETF
	list.UpdatesOnly = o.UpdatesOnly
	for _, s := range list.GetSubscription() {
		if o.Sample > 0 {
			s.Mode = gnmi.SubscriptionMode_SAMPLE
			s.SampleInterval = uint64(o.Sample)
		}
	}
	err = c.Subscribe(ctx, list, func(r *gnmi.SubscribeResponse) error {
		for _, e := range events(r.GetUpdate()) {
			if err := e.print(w, o.JSON); err != nil {
				return err
			}
		}
		return nil
	})
	if ctx.Err() != nil {
		return nil //nolint:nilerr // being interrupted is how a watch ends
	}
	return err
}

func events(n *gnmi.Notification) (all []event) {
	add := func(p *gnmi.Path, value []byte) {
		path, _ := ygot.PathToString(p)
		all = append(all, event{Time: time.Unix(0, n.GetTimestamp()), Path: path, Value: value, Deleted: value == nil})
	}
	for _, path := range n.GetDelete() {
		add(path, nil)
	}
	for _, u := range n.GetUpdate() {
		add(u.GetPath(), u.GetVal().GetJsonIetfVal())
	}
	return all
}

func (e event) print(w io.Writer, asJSON bool) (err error) {
	stamp := e.Time.Format("15:04:05.000")
	switch {
	case asJSON:
		err = json.NewEncoder(w).Encode(e)
	case e.Deleted:
		_, err = fmt.Fprintf(w, "%s %s deleted\n", stamp, Shorten(e.Path))
	default:
		_, err = fmt.Fprintf(w, "%s %s = %s\n", stamp, Shorten(e.Path), e.Value)
	}
	return err
}
