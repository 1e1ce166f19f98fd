package gnmiserver

import (
	"cmp"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/coppice-net/coppice/internal/manage/gnmiwire"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// notificationSize is where a notification is cut, however large the table.
const notificationSize = 64 << 10

// A notifier packs updates and deletes into the notifications of one stream.
// It keeps the first error, and sends nothing after it.
type notifier struct {
	stream   gnmi.GNMI_SubscribeServer
	prefix   *gnmi.Path
	encoding gnmi.Encoding
	origin   string
	pick     leafFilter

	pending gnmiwire.Encoder
	began   time.Time // when the first of those was added
	err     error
}

func (n *notifier) Update(at tree.Path, leaf *tree.Node) {
	if n.pick(at, leaf) {
		n.begin()
		n.pending.Update(n.origin, at, leaf, n.encoding)
		n.flushIfFull()
	}
}

func (n *notifier) Delete(at tree.Path) {
	n.begin()
	n.pending.Delete(n.origin, at)
	n.flushIfFull()
}

func (n *notifier) begin() {
	if n.pending.Len() == 0 {
		n.began = time.Now()
	}
}

func (n *notifier) flushIfFull() {
	if n.pending.Len() > notificationSize {
		n.flush()
	}
}

func (n *notifier) flush() {
	if n.pending.Len() == 0 {
		return
	}
	notification, err := n.pending.Notification()
	n.err = cmp.Or(n.err, err)
	notification.Timestamp = n.began.UnixNano()
	notification.Prefix = n.prefix
	n.send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_Update{Update: notification}})
}

func (n *notifier) sync() error {
	n.send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_SyncResponse{SyncResponse: true}})
	return n.err
}

func (n *notifier) send(response *gnmi.SubscribeResponse) {
	if n.err == nil {
		n.err = n.stream.Send(response)
	}
}
