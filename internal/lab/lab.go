package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// Options say how to run a lab's routers.
type Options struct {
	Binary string
	Args   []string // for `coppice run`
	Keep   bool     // [Lab.Keep] will be called
	// Foreign routers get no daemon: the caller runs something else there.
	Foreign []string
	// Prepare, if set, gets the network before any daemon starts.
	Prepare func(*Network) error
}

// A Lab is a network with a daemon on each router.
type Lab struct {
	*Network

	Dir     string
	Daemons map[string]*Daemon
}

// Start builds a lab, configures its routers over gNMI, and waits until they
// have all found each other.
func Start(ctx context.Context, t *Topology, o Options) (*Lab, error) {
	network, err := NewNetwork(t)
	if err != nil {
		return nil, err
	}
	l := &Lab{Network: network, Daemons: map[string]*Daemon{}}
	if o.Prepare != nil {
		err = o.Prepare(network)
	}
	if err == nil {
		l.Dir, err = os.MkdirTemp("", "coppice-lab")
	}
	if err != nil {
		return nil, errors.Join(err, network.Close())
	}
	var tasks errgroup.Group
	tasks.SetLimit(4)
	for _, name := range t.Managed() {
		if !slices.Contains(o.Foreign, name) {
			d := &Daemon{Binary: o.Binary, Args: o.Args, Dir: filepath.Join(l.Dir, name), Namespace: l.Nodes[name], Outlive: o.Keep}
			l.Daemons[name] = d
			tasks.Go(func() error { return l.startRouter(ctx, name, d) })
		}
	}
	err = tasks.Wait()
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, daemonTimeout)
		defer cancel()
		err = l.awaitBundles(ctx)
	}
	if err == nil {
		err = l.AwaitNeighbors(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Lab) startRouter(ctx context.Context, name string, d *Daemon) error {
	config, err := l.Config(name)
	if err == nil {
		err = d.Start(ctx)
	}
	if err == nil {
		err = d.Client.Set(ctx, client.Edit{Replace: []client.Assignment{{Path: "/", Value: string(config.JSON(tree.IETF))}}})
	}
	if err == nil {
		err = l.Plug(name)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// AwaitNeighbors waits until the running daemons are up on all links that are,
// and know each other wherever both speak PIM.
func (l *Lab) AwaitNeighbors(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, daemonTimeout)
	defer cancel()
	type place struct{ link, protocol string }
	pimRouters := map[place]int{}
	await := func(ready func(p place, i show.Interface) bool) error {
		for name, d := range l.Daemons {
			if d.Client == nil {
				continue
			}
			links := map[string]*Link{}
			for _, link := range l.linksOf(name) {
				links[link.Interface(name)] = link
			}
			err := d.Client.Follow(ctx, func(root *tree.Node) (waiting bool) {
				return slices.ContainsFunc(show.Interfaces(root), func(i show.Interface) bool {
					link := links[i.Interface]
					return link != nil && l.running(link) && !ready(place{link.Name, i.Protocol}, i)
				})
			}, show.InterfacePaths()...)
			if err != nil {
				return fmt.Errorf("%s did not come up on all its links: %w", name, err)
			}
		}
		return nil
	}
	runsPIM := func(i show.Interface) bool { return i.Status == "up" && (i.Protocol == "PIM" || i.Protocol == "PIMv6") }
	if err := await(func(_ place, i show.Interface) bool { return i.Status != "down" && i.Status != "no-address" }); err != nil {
		return err
	}
	// Count the PIM routers on each link. This pass never waits, so it sees each interface once.
	count := func(p place, i show.Interface) bool {
		if runsPIM(i) {
			pimRouters[p]++
		}
		return true
	}
	if err := await(count); err != nil {
		return err
	}
	// Across a portal, only the gateways hear each other.
	return await(func(p place, i show.Interface) bool {
		return !runsPIM(i) || i.Count >= pimRouters[p]-1 || len(l.Link(p.link).IPLs) > 0
	})
}

// Sender opens a stream from a node. It sends nothing until it is told to.
func (n *Network) Sender(s *Stream) (sender *traffic.Sender, err error) {
	err = n.Nodes[s.From].Do(func() error {
		sender, err = traffic.NewSender(traffic.Stream{Channel: n.channel(s), Rate: s.Rate, Size: s.Size, Bare: s.Bare, RTP: s.RTP}, n.home(s.From).Interface(s.From))
		return err
	})
	if err != nil || s.Spare == nil {
		return sender, err
	}
	sender.Spare, err = n.Sender(s.spare())
	if err != nil {
		return nil, errors.Join(err, sender.Close())
	}
	return sender, nil
}

// Join makes a node listen to a stream.
func (n *Network) Join(node string, sender *traffic.Sender, mode traffic.Mode) (receiver *traffic.Receiver, err error) {
	err = n.Nodes[node].Do(func() error {
		receiver, err = traffic.Join(sender, n.home(node).Interface(node), mode)
		return err
	})
	return receiver, err
}

// Close stops the daemons and removes all that the lab made.
func (l *Lab) Close() error {
	var tasks errgroup.Group
	for _, d := range l.Daemons {
		tasks.Go(func() error { return d.Stop(syscall.SIGTERM) })
	}
	return errors.Join(tasks.Wait(), l.Network.Close(), os.RemoveAll(l.Dir))
}
