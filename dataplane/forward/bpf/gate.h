// Gates, which keep a channel's packets in order.
//
// A gate's turn says how far the channel has been forwarded. A packet whose turn it is goes on
// at once, in the kernel. One that is early is deferred, and a copy goes to the daemon. It is
// then sent by whichever comes first: the other side's copy in its turn, or the daemon. Each
// shuts the gate while it sends, so no CPU overtakes another. See package reorder.
//
// If the daemon cannot take a packet, that goes on out of turn.
#pragma once

#include "records.h"
#include "signal.h"

#define MAX_GATES (1 << 16)
#define GATE_PAGE 1024
#define SHUT 1ULL // the lowest bit of a turn

// A tally counts what may yet be undone, for between one and two times the skew.
struct tally {
	__u64 total;
	__u32 older, newer; // below the stream's mark, and above
};

struct leg {
	__u64 packets, lost;
	struct tally saved;
	__u64 heard, back_since; // in nanoseconds
	__u64 next_number;       // as it is on the wire
	__u64 next_position;
	__u64 flow_heard;
	__u32 era; // zero until it has been numbered
	__be32 ssrc;
	__u16 source_port, port; // of its main flow
	bool fixed_port;
};

struct field {
	__u16 offset;
	__u8 length;
	bool little_endian;
};

enum redundancy : __u8 {
	RTP_MERGE,
	SEQUENCE_MERGE,
	FAILOVER,
};

// A stream is a redundant one: see redundant.h.
struct stream {
	// The settings. Times are in nanoseconds.
	struct channel first;
	__u64 max_skew, silence, revert_after;
	struct field sequence, count;
	enum redundancy mode;
	bool immediate;

	bool active; // the leg whose turn it is in a failover
	bool has_skew;
	__u32 era; // counts the times that the numbering has begun
	__u64 era_began, era_start;
	__u64 waited; // for the active leg
	__u64 highest, mark, settled, marked_at;
	__u64 late, failovers;
	__s64 skew;
	struct tally lost;
	struct leg legs[2];
};

struct gate {
	__u64 turn;
	__u64 next_turn;    // for whoever has shut it
	__u64 unordered;    // packets that went out of turn
	__u32 unordered_at; // the latest
	__u32 serial;       // tells apart the users of one place
	__u32 handed;       // packets that the daemon has not finished with

	bool refused[2]; // the latest first fragment of each side

	// For a route with two paths: see order.h.
	__u32 brought[2];
	__u8 trusted, foreign; // sets of sides
	bool survivor;         // the side that is left, while the route is EMPTYING

	struct stream stream;
};

PAGED_ARRAY(gates, struct gate, MAX_GATES, GATE_PAGE);

// The daemon keeps a socket here, which the kernel takes out when the process ends.
MAP(tether, BPF_MAP_TYPE_SOCKMAP, __u32, __u64, 1, 0);

// A held packet is followed in its ring by the IP packet.
struct held {
	struct copy copy;
	struct channel channel;
	struct segment_set repeats; // for merge_datagrams
	__u32 gate, serial;
	__u32 ifindex;
	__u32 length;
	__u16 segment;
	enum verdict verdict; // on the datagrams so far
	bool unjudged; // it is several datagrams or part of one, and the daemon is to ask about each
};

static __always_inline struct gate *find_gate(__u32 number)
{
	return lookup_paged(&gates, GATE_PAGE, number);
}

// daemon_holds is global, like most of what follows, so that the verifier checks it once.
__noinline int daemon_holds(void)
{
	__u32 only = 0;

	if (acting == WATCHING || bpf_ktime_get_coarse_ns() > holds_until)
		return false;
	if (!tethered)
		return true;

	struct bpf_sock *socket = bpf_map_lookup_elem(&tether, &only);

	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

static __always_inline bool hold_in(void *ring, frame_t *frame, const struct held *head, __u32 network, const __u32 room)
{
	struct held *h = bpf_ringbuf_reserve(ring, sizeof(*h) + room, 0);

	if (!h)
		return false;
	*h = *head;
	return submit_with_packet(h, h + 1, frame, network, head->length, room);
}

static __always_inline bool hold_sized(void *ring, frame_t *frame, const struct held *head, __u32 network)
{
	if (head->length <= 256)
		return hold_in(ring, frame, head, network, 256);
	if (head->length <= 1536)
		return hold_in(ring, frame, head, network, 1536);
	if (head->length <= 9216)
		return hold_in(ring, frame, head, network, 9216);
	return hold_in(ring, frame, head, network, 65600);
}

// hold reports whether the daemon will have a packet.
__noinline int hold(frame_t *frame, const struct held *head, __u32 network)
{
	struct gate *g = head ? find_gate(head->gate) : NULL;
	void *ring = map_in(&rings, HELD);

	if (!g || !ring || !daemon_holds() || !hold_sized(ring, frame, head, network))
		return false;
	__sync_fetch_and_add(&g->handed, 1);
	return true;
}

// FRAGMENTS_ROOM is what the fragments of the largest datagram may take in the ring.
#define FRAGMENTS_ROOM (192 << 10)

// hold_unjudged hands over all of a datagram's fragments or none, since the daemon can send only whole ones.
__noinline int hold_unjudged(frame_t *frame, const struct held *head, __u32 network, __u32 identity)
{
	struct gate *g = head ? find_gate(head->gate) : NULL;
	void *ring = map_in(&rings, HELD);

	if (!g || !ring)
		return false;
	if (!is_fragment(identity))
		return hold(frame, head, network);

	bool *refused = head->copy.side ? &g->refused[1] : &g->refused[0];

	if (!(identity & FRAGMENT_OFFSET_MASK))
		*refused = bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA) + FRAGMENTS_ROOM > bpf_ringbuf_query(ring, BPF_RB_RING_SIZE);
	return !*refused && hold(frame, head, network);
}

static __always_inline __u64 turn_of(const struct gate *g)
{
	return *(volatile const __u64 *)&g->turn;
}

static __always_inline bool move_turn(struct gate *g, __u64 from, __u64 to)
{
	return !(from & SHUT) && __sync_val_compare_and_swap(&g->turn, from, to) == from;
}

// take_turn returns IN_TURN for a deferred copy, or REPEAT, unless someone else has moved the turn.
static __always_inline enum verdict take_turn(struct gate *g, struct copy *c, __u64 turn, __u64 next)
{
	if (!move_turn(g, turn, turn | SHUT))
		return DEFERRED;
	g->next_turn = next;
	if (claim(c))
		return IN_TURN;
	__sync_lock_test_and_set(&g->turn, next);
	return REPEAT;
}

// end_turn follows the sending of a packet that was IN_TURN.
__noinline int end_turn(__u32 number)
{
	struct gate *g = find_gate(number);

	if (g)
		__sync_lock_test_and_set(&g->turn, g->next_turn);
	return 0;
}

static __always_inline void note_unordered(struct gate *g, const struct copy *c)
{
	g->unordered_at = c->now | 1;
	if (acting == WATCHING)
		return;
	__sync_fetch_and_add(&g->unordered, 1);
	count(UNORDERED);
}

const struct gate *unused_gate __attribute__((unused));
const struct held *unused_held __attribute__((unused));
