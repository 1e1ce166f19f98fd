// Package client is a gNMI client that knows Coppice's models. The commands, the labs and
// the end-to-end tests use it.
//
// It takes paths as text, with the shorthands PIM, IGMP and MLD. It returns data as a tree,
// which [Client.Follow] keeps up to date, and errors without gRPC's wrapping.
package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/manage/gnmiwire"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// Options say how to reach a daemon.
type Options struct {
	Address  string // host:port, or a Unix socket as a path or with unix://
	Insecure bool
	TLS      transport.TLSFiles

	Username, Password string
	// VRF is the network instance that the shorthands stand for. Empty is the default one.
	VRF string
}

// login is the metadata that goes with each call, in the form that gnmic sends.
type login map[string]string

func (l login) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return l, nil
}
func (login) RequireTransportSecurity() bool { return false }

// A Client talks to one daemon.
type Client struct {
	// GNMI is the plain service.
	GNMI gnmi.GNMIClient

	conn    *grpc.ClientConn
	address string
	vrf     string
}

// New returns a client, which connects when it is first used.
func New(o Options) (*Client, error) {
	target := "passthrough:///" + o.Address
	security := insecure.NewCredentials()
	path := strings.TrimPrefix(o.Address, "unix:")
	switch {
	case path != o.Address || strings.Contains(path, "/"):
		absolute, err := filepath.Abs(strings.TrimPrefix(path, "//"))
		if err != nil {
			return nil, err
		}
		target = "unix://" + absolute
	case !o.Insecure:
		config, err := o.TLS.Load()
		if err != nil {
			return nil, err
		}
		security = credentials.NewTLS(config)
	}
	user := login{}
	if o.Username != "" {
		user = login{"username": o.Username, "password": o.Password}
	}
	retry := backoff.DefaultConfig
	retry.BaseDelay = 20 * time.Millisecond
	retry.MaxDelay = time.Second
	conn, err := grpc.NewClient(target, grpc.WithTransportCredentials(security), grpc.WithNoProxy(), grpc.WithPerRPCCredentials(user),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: 10 * time.Second}))
	if err != nil {
		return nil, err
	}
	return &Client{GNMI: gnmi.NewGNMIClient(conn), conn: conn, address: o.Address, vrf: o.VRF}, nil
}

// Close drops the connection.
func (c *Client) Close() error { return c.conn.Close() }

// An Error is a daemon's refusal, without gRPC's wrapping.
type Error struct {
	Code    codes.Code
	Message string
}

func (e *Error) Error() string { return e.Message }

var transportError = regexp.MustCompile(`^connection error: desc = "transport: (?:Error while dialing: (?:.*: connect: )?)?(.*)"$`)

func (c *Client) explain(err error) error {
	s, ok := status.FromError(err)
	switch {
	case err == nil || !ok:
		return err
	case s.Code() == codes.Unavailable:
		cause := s.Message()
		if m := transportError.FindStringSubmatch(cause); m != nil {
			cause = m[1]
		}
		return &Error{s.Code(), fmt.Sprintf("cannot reach the daemon at %s: %s", c.address, cause)}
	}
	return &Error{s.Code(), s.Message()}
}

// Subscribe hands each response to handle, until the stream or ctx ends or
// handle fails. Paths share their elements, which handle must not change.
func (c *Client) Subscribe(ctx context.Context, list *gnmi.SubscriptionList, handle func(*gnmi.SubscribeResponse) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.GNMI.Subscribe(ctx, gnmiwire.SharedElems())
	if err != nil {
		return c.explain(err)
	}
	// If this fails, Recv has the reason.
	_ = stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}})
	for {
		response, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return c.explain(err)
		}
		if err := handle(response); err != nil {
			return err
		}
	}
}

func (c *Client) subscription(mode gnmi.SubscriptionList_Mode, paths []string) (*gnmi.SubscriptionList, error) {
	list := &gnmi.SubscriptionList{Mode: mode, Encoding: gnmi.Encoding_PROTO}
	for _, text := range paths {
		path, err := ParsePathIn(c.vrf, text)
		if err != nil {
			return nil, err
		}
		list.Subscription = append(list.Subscription, &gnmi.Subscription{Path: path, Mode: gnmi.SubscriptionMode_ON_CHANGE})
	}
	return list, nil
}

// Fetch returns a tree of the data at some paths, however much there is.
func (c *Client) Fetch(ctx context.Context, paths ...string) (*tree.Node, error) {
	return c.FetchAtMost(ctx, math.MaxInt, paths...)
}

// ErrTooMuch comes with the part of the data that there was room for.
var ErrTooMuch = errors.New("there is more data than was allowed for")

// FetchAtMost stops after about so many leaves.
func (c *Client) FetchAtMost(ctx context.Context, leaves int, paths ...string) (*tree.Node, error) {
	list, err := c.subscription(gnmi.SubscriptionList_ONCE, paths)
	if err != nil {
		return nil, err
	}
	root := tree.NewRoot()
	return root, c.Subscribe(ctx, list, func(r *gnmi.SubscribeResponse) error {
		leaves -= len(r.GetUpdate().GetUpdate())
		if leaves < 0 {
			return ErrTooMuch
		}
		return root.Apply(r.GetUpdate())
	})
}

// Updates hands over the data at some paths and then what is added or changed, a small tree at a time.
func (c *Client) Updates(ctx context.Context, handle func(*tree.Node), paths ...string) error {
	list, err := c.subscription(gnmi.SubscriptionList_STREAM, paths)
	if err != nil {
		return err
	}
	return c.Subscribe(ctx, list, func(r *gnmi.SubscribeResponse) error {
		root := tree.NewRoot()
		err := root.Apply(r.GetUpdate())
		handle(root)
		return err
	})
}

// Follow keeps a tree of the data at some paths up to date. It calls changed
// once the first snapshot is complete, and after each change, until changed returns false.
func (c *Client) Follow(ctx context.Context, changed func(*tree.Node) bool, paths ...string) error {
	list, err := c.subscription(gnmi.SubscriptionList_STREAM, paths)
	if err != nil {
		return err
	}
	root := tree.NewRoot()
	synced := false
	enough := errors.New("enough")
	err = c.Subscribe(ctx, list, func(r *gnmi.SubscribeResponse) error {
		if err := root.Apply(r.GetUpdate()); err != nil {
			return err
		}
		synced = synced || r.GetSyncResponse()
		if synced && !changed(root) {
			return enough
		}
		return nil
	})
	if errors.Is(err, enough) {
		return nil
	}
	return err
}
