package gnmiwire

import (
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
)

// SharedElems returns an option for one call of Subscribe. The paths of its responses then
// share their elements, so the caller must not change any.
func SharedElems() grpc.CallOption {
	return grpc.ForceCodecV2(&codec{CodecV2: encoding.GetCodecV2(proto.Name)})
}

// A codec is gRPC's own, but for a subscription's responses.
type codec struct {
	encoding.CodecV2

	decoder decoder
	message []byte // reused
}

func (c *codec) Unmarshal(data mem.BufferSlice, into any) error {
	response, ok := into.(*gnmi.SubscribeResponse)
	if !ok {
		return c.CodecV2.Unmarshal(data, into)
	}
	c.message = slices.Grow(c.message[:0], data.Len())[:data.Len()]
	data.CopyTo(c.message)
	return c.decoder.response(c.message, response)
}
