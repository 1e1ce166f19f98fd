// What the programs keep about a stream whose health is measured. health.h does the measuring.
// Package internal/health/meter does the same in Go, for `coppice listen`, and a test compares the two.
#pragma once

#include "gate.h"

#define MAX_MONITORS (1 << 17)
#define MONITOR_PAGE 1024

#define SEQUENCE_WINDOW 8192 // how far a packet may lag, and still be told from a repeat
#define PIDS 512
#define CACHE_LINE 64

// See forwarding.StreamKind.
enum stream_kind : __u8 {
	KIND_UNKNOWN,
	KIND_OTHER,
	KIND_RTP,
	KIND_MPEG_TS,
	KIND_RTP_MPEG_TS,
	KIND_SEQUENCE,
	KIND_MOLD_UDP64,
	KIND_TEST,
};

static __always_inline bool is_rtp(enum stream_kind kind)
{
	return kind == KIND_RTP || kind == KIND_RTP_MPEG_TS;
}

static __always_inline bool is_transport_stream(enum stream_kind kind)
{
	return kind == KIND_MPEG_TS || kind == KIND_RTP_MPEG_TS;
}

// See forwarding.Probe.
struct probe {
	__u32 clock_rate;
	struct field sequence, count;
	__u16 port;
	enum stream_kind kind;
};

// The figures are those of forwarding.Health. They start again when the kind changes.
struct figures {
	__u64 skipped, recovered, gaps, repeated, reordered, restarts, new_sessions;
	__u64 sync_errors, continuity_errors, media_lost;
	__u64 unchecked;
};

// A position is a sequence number that does not wrap round.
struct sequence {
	__u64 next;       // the position after the highest
	__u64 clean_from; // from this position on, the bits of monitor.missing need no clearing
	__u64 session;    // RTP's SSRC, or a digest of MoldUDP64's session
	__u64 stray;      // what would follow the latest packet that was too far behind, or 0
	__u64 first;
};

// RFC 3550 §6.4.1.
struct jitter {
	__u64 estimate;  // in sixteenths of a nanosecond
	__u64 tick;      // the period of the RTP clock, in 1,024ths of a nanosecond
	__u64 clock_set; // when the clock's rate began to be measured
	__u64 ticks;     // since then
	__u32 timestamp; // of the latest packet
	bool known;      // the clock's rate is
};

// A measurement interval of RFC 4445 §3.1. The virtual buffer's levels are in nanoseconds of media.
struct interval {
	__u64 begun, ends;
	__u64 octets, numbers;
	__s64 lowest, highest;
	bool broken; // it has an outage, so its rate is not the stream's
	// These come from the intervals before.
	__u64 octet_time; // in 65,536ths of a nanosecond
	__u64 spacing;    // of the sequence numbers
	__u64 delay_factor;
};

struct pid {
	__u16 number; // one more than the PID, or 0 in a free place
	__u8 counter;
	bool repeated;
};

// A sound packet of one programme touches nothing beyond the first cache line of pids.
struct monitor {
	struct probe probe;
	__u32 unwanted; // the route has no outgoing interface
	__u32 rejoined; // it has got one since the latest packet

	__u64 heard, longest_gap;
	__u64 recent_gap; // the longest since the daemon last took it

	// The main flow is the one that is measured.
	__u64 flow_heard;
	__u16 port, source_port;
	enum stream_kind kind;
	__u8 proof;     // the datagrams that bear the kind out
	__u8 strangers; // those in a row that are of another
	__u8 others;    // those in a row that are of other ports, while the flow is silent
	bool started;   // the rest describes the main flow
	bool has_pids;  // since they were last forgotten
	bool has_gaps;  // some bit of missing has been set

	struct sequence sequence;
	struct jitter jitter;
	struct interval interval;
	struct pid pids[PIDS] __attribute__((aligned(CACHE_LINE)));
	struct figures figures;
	__u64 missing[SEQUENCE_WINDOW / 64];
} __attribute__((aligned(CACHE_LINE)));

PAGED_ARRAY(monitors, struct monitor, MAX_MONITORS, MONITOR_PAGE);

static __always_inline struct monitor *find_monitor(__u32 number)
{
	return lookup_paged(&monitors, MONITOR_PAGE, number);
}

// A reading is what one datagram says of itself.
struct reading {
	__u64 now;
	__u32 start, end;        // of the UDP payload in the frame; then of the media in it
	__u16 source_port, port; // 0 unless it has a UDP header
	bool partial;            // the payload goes on beyond the end

	enum stream_kind kind;
	__u8 bits; // of the number, or 0 if there is none
	__u32 count, timestamp;
	__u64 number, session;

	// These are for the steps after judge_reading.
	__u64 silence; // of its flow
	bool irregular; // its number needs more than a step
	bool new_port; // its source port is not the last one's
	bool has_media, breaks_media;
};

const struct monitor *unused_monitor __attribute__((unused));
