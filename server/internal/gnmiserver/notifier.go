package gnmiserver

import (
	"cmp"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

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

	// pending holds updates and deletes in protobuf's wire format. Marshalling each path
	// from scratch, with its maps of keys, would be most of the cost of a subscription.
	pending []byte
	began   time.Time
	err     error

	// The latest path, as steps and encoded. The next path reuses the elements that it shares.
	steps tree.Path
	elems []byte
	ends  []int // of each step's element

	path, update []byte // reused
}

// The numbers of fields in gnmi.proto.
const (
	updateField, deleteField = 4, 5 // of a notification
	pathField, valueField    = 1, 3 // of an update
	originField, elemField   = 2, 3 // of a path
)

func appendField(b []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
}

func (n *notifier) appendMessage(b []byte, number protowire.Number, m proto.Message) []byte {
	value, err := proto.Marshal(m)
	n.err = cmp.Or(n.err, err)
	return appendField(b, number, value)
}

func (n *notifier) Update(at tree.Path, leaf *tree.Node) {
	if n.pick(at, leaf) {
		n.update = appendField(n.update[:0], pathField, n.encode(at))
		n.update = n.appendMessage(n.update, valueField, leaf.Encode(n.encoding))
		n.add(updateField, n.update)
	}
}

func (n *notifier) Delete(at tree.Path) { n.add(deleteField, n.encode(at)) }

func (n *notifier) add(number protowire.Number, item []byte) {
	if len(n.pending) == 0 {
		n.began = time.Now()
	}
	n.pending = appendField(n.pending, number, item)
	if len(n.pending) > notificationSize {
		n.flush()
	}
}

func (n *notifier) encode(at tree.Path) []byte {
	same := 0
	for same < min(len(at), len(n.steps)) && at[same] == n.steps[same] {
		same++
	}
	n.steps = append(n.steps[:0], at...)
	n.ends = n.ends[:same]
	if same > 0 {
		n.elems = n.elems[:n.ends[same-1]]
	} else {
		n.elems = n.elems[:0]
	}
	for _, step := range at[same:] {
		n.elems = n.appendMessage(n.elems, elemField, step.Elem())
		n.ends = append(n.ends, len(n.elems))
	}
	n.path = n.path[:0]
	if n.origin != "" {
		n.path = appendField(n.path, originField, []byte(n.origin))
	}
	n.path = append(n.path, n.elems...)
	return n.path
}

func (n *notifier) flush() {
	if len(n.pending) > 0 {
		notification := &gnmi.Notification{Timestamp: n.began.UnixNano(), Prefix: n.prefix}
		notification.ProtoReflect().SetUnknown(n.pending)
		n.send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_Update{Update: notification}})
		n.pending = n.pending[:0]
	}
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
