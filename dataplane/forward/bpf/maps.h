// What the programs share with the daemon.
#pragma once

#include <linux/if_ether.h>

#include "elastic.h"
#include "frame.h"
#include "variables.h"

#define MAX_PORTS 8192
#define MAX_ROUTES (1 << 20)
#define CHUNK_PORTS 16
#define COUNTER_PAGE 4096

// The merge counts time in ticks of about a microsecond, which come round in 73 minutes.
#define TICK_SHIFT 10
#define LONG_AGO (1U << 29)

// age_of is zero for a time that is a little ahead, since another CPU may have read the clock after us.
static __always_inline __u32 age_of(__u32 then, __u32 now)
{
	return then - now < 100000 ? 0 : now - then;
}

// Values of route.incoming that are not ports.
enum incoming : __u16 {
	FROM_NOWHERE = 0xfffe,
	FROM_LOCAL = 0xffff,
};

// How long a port's standbys wait. See forwarding.Patience.
struct patience {
	__u32 silence; // in microseconds
	__u32 rank;
};

// A port is an interface under a number that outlives its index, so that
// routes need no rewriting when it is created again.
struct port {
	__u32 ifindex; // 0 while the interface is missing
	__u32 mtu;
	__u8 mac[ETH_ALEN];
	__u8 listeners[2]; // by family: programs on this machine listen here
	struct patience patience[2]; // by family
};

// An interface in one family, such as one on which the daemon speaks for the kernel's listeners.
struct host_key {
	__u32 ifindex;
	__u32 family;
};

// IPv4 addresses are mapped, as ::ffff:a.b.c.d. The source of (*,G) is all zero.
struct channel {
	__u8 source[16];
	__u8 group[16];
	__u32 instance; // the network instance, of which the default is 0
};

// The length of a channel's two addresses.
#define ADDRESSES_LEN offsetof(struct channel, instance)

// One of this machine's IPv4 addresses.
struct own_address {
	__u32 instance;
	__u8 address[4];
};

// These stand for the fields of forwarding.Entry.
enum flag : __u16 {
	MERGE = 1,               // drop the later copy of each packet, by its fingerprint
	ACCEPT = 2,              // forward what comes by the second port too
	SUCCESSOR = 4,           // the second port is to replace the incoming one
	REPORT_SECOND = 8,       // report what comes by the second port
	REPORT = 16,             // report what comes by either
	REGISTER = 32,           // hand every packet to the daemon too
	FORWARD_AND_REPORT = 64, // (*,G): forward sources that have no route yet, and report them
	RESERVED = 128,          // some outgoing port may have a treatment for it
	FORWARD_SOURCES = 256,   // (*,G): forward all sources and report none
	STANDBY = 512,           // some port of the fanout may have a standby, which decides for it
	ORDERED = 1024,          // the two paths' packets go through the gate
	FIRST_LEG = 2048,        // the gate is that of a redundant stream, which this route forwards
	SPARE_LEG = 4096,        // likewise, and this route only feeds it
	BY_REGISTER = 8192,      // one of the two paths is the register tunnel
	EMPTYING = 16384,        // it was ORDERED, and the daemon may still have some of its packets
	TRANSLATED = 32768,      // the fanout has the translator, which is no interface
};

struct route {
	__u32 fanout;   // the outgoing ports
	__u32 counter;  // its place in the map of that name
	__u16 copies;   // the length of the fanout
	__u16 incoming; // the RPF port
	__u16 second;   // the second path's port, during a switchover
	__u16 flags;
	__u32 serial;   // changes with each new pair of paths
	__u32 accepted; // a fanout of further incoming ports, for FORWARD_SOURCES
	__u32 accepts;  // its length
	__u32 gate;     // see gate.h
	__u32 monitor;  // one more than its number in monitor.h, or 0
};

enum likeness : __u8 {
	ON_TRIAL,
	SHARED,
	DISJOINT,
};

// See paths.h. The two paths are sides 0 and 1, in the order of their ports. Times are in
// ticks, and zero stands for none.
struct paths {
	__u32 serial; // of the route, when the rest was reset
	__u32 heard[2];
	__u32 longest_gap; // between the carrier's packets
	__u32 withheld_at; // the second path's latest packet that the first still has to bring
	__u32 crowded_at;  // the latest packet for which the table had no room
	__u32 trial_began;
	__u8 tried, matched;
	enum likeness likeness;
	bool carrier;
	bool fragments; // some packet has been one
};

// A period, of about 134 ms, is the time over which a route's rate is known.
#define PERIOD_SHIFT 27

// Why a route's packet, or one copy of it, went no further.
enum drop : __u8 {
	DROP_WRONG_INTERFACE,
	DROP_LOOPED,
	DROP_TTL_EXPIRED,
	DROP_TOO_BIG,
	DROP_POLICED,
	DROP_SEND_FAILED,
	DROPS,
	DROP_BOUNDARY = DROPS, // only ports count this one, since a counter has no room left
};

// A counter is what the programs write about a route. A packet that is simply forwarded
// touches only the first of its two cache lines.
struct counter {
	__u64 packets;
	__u64 octets;
	__u64 heard;    // when the latest packet came
	__u32 mark;     // the low bits of packets, when that packet's period began
	__u32 previous; // the packets of the period before
	__u32 outgoing; // these two are tables of counters.h
	__u32 incoming;
	__u64 drops[DROPS];
	struct paths paths;
	__u32 by_tc; // packets that tc has accepted while the fast path was on
} __attribute__((aligned(64)));

struct treatment_key {
	struct channel channel;
	__u32 port;
};

struct treatment {
	__u64 empty_at; // the leaky bucket
	__u64 policed;
	__u32 limit; // in kbit/s
	__u32 class; // as a packet's priority
	__u8 dscp;
	__u8 refused; // the latest datagram, whose further fragments share its fate
};

// A fanout is a list of ports, in chunks. It never changes, so one update of a
// route moves it from one whole list to another.
struct chunk_key {
	__u32 fanout;
	__u32 index;
};

struct chunk {
	__u16 ports[CHUNK_PORTS];
};

enum kind : __u8 {
	NEW_FLOW,
	WRONG_INTERFACE,
	LOCAL_REPORT,
	HELD_REPORT,
	OVERSIZE,
	ARRIVAL,
	TO_REGISTER,
	DISCOVERY,     // this only tells apart the keys of budgets
	PARTLY_MERGED, // some of its segments, or its start, have come by the other path
	// What a standby has done: see forwarding.StandbyEvent.
	COPIES_NEVER_CAME,
	COPIES_STOPPED,
	COPIES_SEEN,
	// BFD packets from a peer, and from another program on this machine.
	BFD_RECEIVED,
	BFD_OVERHEARD,
	LOOP,
};

// With offloads, one packet may stand for several datagrams, which are its segments.
#define MAX_SEGMENTS 128 // Linux's limit for UDP

struct segment_set {
	__u64 bits[MAX_SEGMENTS / 64];
};

// A signal is followed in its ring by the IP packet, if it has one.
struct signal {
	struct channel channel;
	struct segment_set repeats; // those that the merge has dropped
	__u32 ifindex;
	__u32 length;
	__u16 segment; // the size of the datagrams that the packet stands for, or 0
	__u16 sent;    // how far its datagram has been forwarded, in fragments
	enum kind kind;
	__u8 outbound, translated;
};

// A budget limits the signals of one kind, for a channel on an interface. The key is tight, since
// the table is allocated in advance.
struct budget_key {
	__u8 source[16], group[16];
	__u32 ifindex;
	__u16 instance, kind;
};

struct budget {
	__u64 renewal; // when the count starts again
	__u64 spent;
};

enum stat : __u32 {
	NO_ROUTE,
	RPF_FAILED,
	TTL_EXPIRED,
	SEND_FAILED,
	SIGNAL_LOST,
	MERGED,
	MERGE_FULL,
	BAD_HEADER,
	MARTIAN_SOURCE,
	LOOPED,
	UNORDERED,
	RECORD_TICKS, // the sum of the windows of the merge's records, which tells how many it needs
	STATS,
};

MAP(ports, BPF_MAP_TYPE_ARRAY, __u32, struct port, MAX_PORTS, 0);
MAP(hosts, BPF_MAP_TYPE_HASH, struct host_key, __u8, 2 * MAX_PORTS, BPF_F_NO_PREALLOC);
SPILLING_HASH(routes, struct channel, struct route, 16384);
SPILLING_HASH(fanouts, struct chunk_key, struct chunk, 4096);
SPILLING_HASH(treatments, struct treatment_key, struct treatment, 4096);
SPILLING_HASH(own_addresses, struct own_address, __u8, 1024);
SPILLING_HASH(link_instances, __u32, __u32, 256); // by interface index, for those in a VRF
PAGED_ARRAY(counters, struct counter, MAX_ROUTES, COUNTER_PAGE);
MAP(budgets, BPF_MAP_TYPE_LRU_HASH, struct budget_key, struct budget, 16384, 0);
MAP(last_heard, BPF_MAP_TYPE_ARRAY, __u32, __u64, 2 * MAX_PORTS, BPF_F_MMAPABLE);
MAP(stats, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, __u64, STATS, 0);

static __always_inline struct counter *find_counter(__u32 number)
{
	return lookup_paged(&counters, COUNTER_PAGE, number);
}

// A stream that needs fragmenting or registering has its own ring, so that it
// cannot crowd out the first packet of another.
enum ring : __u32 {
	SIGNALS,
	STREAMS,
	BFD_PACKETS,
	HELD, // see gate.h
	RINGS,
};

SLOTS(rings, RINGS, BPF_MAP_TYPE_RINGBUF, 0, 0, 1 << 16, 0);

// The cookies of the daemon's sockets, whose packets are already routed.
volatile const __u64 own_sockets[3];

// These make bpf2go see the types.
const struct signal *unused_signal __attribute__((unused));
const enum stat *unused_stat __attribute__((unused));
const enum flag *unused_flag __attribute__((unused));
const enum incoming *unused_incoming __attribute__((unused));
const enum ring *unused_ring __attribute__((unused));
const struct counter *unused_counter __attribute__((unused));
const struct own_address *unused_own_address __attribute__((unused));
