// Package gnmiwire writes and reads a subscription's notifications in protobuf's wire format.
//
// Each leaf is sent with its whole path, so the dozen elements that lead to a route come
// again with each of its leaves. Protobuf's own code would handle each element anew, with
// its map of keys, and that would be most of the cost of a subscription at both ends. A
// server's [Encoder] and a client's [SharedElems] do the work for an element once, and reuse the result.
// The messages mean the same, so either end may be any other implementation of gNMI.
package gnmiwire

// The numbers of fields in gnmi.proto.
const (
	notificationField          = 1    // of a SubscribeResponse
	updateField, deleteField   = 4, 5 // of a Notification
	pathField, valueField      = 1, 3 // of an Update
	originField, elemField     = 2, 3 // of a Path
	nameField, keyField        = 1, 2 // of a PathElem
	mapKeyField, mapValueField = 1, 2 // of an entry of any map

	stringField, uintField, boolField = 1, 3, 4 // of a TypedValue
	jsonField, jsonIETFField          = 10, 11  // likewise
)
