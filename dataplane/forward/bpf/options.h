// Checking IPv4's options and IPv6's hop-by-hop options, as Linux does before it routes.
//
// Few packets have any. The functions are global, so the verifier checks each once.
#pragma once

#include <stdbool.h>
#include <linux/ip.h>

#include "maps.h"

// What a packet's header says about forwarding it.
enum header_verdict {
	ROUTABLE,
	FOR_THE_LINK,
	MALFORMED,
	MARTIAN,
};

// A scan visits the options of one header.
struct scan {
	frame_t *frame;
	__u32 at, end;
	__u8 padding;                // IPv6: octets of it in a row
	__u8 options;                // IPv6: how many, apart from padding
	bool membership;             // IPv6: the Router Alert for MLD
	bool has_route, has_stamps;  // IPv4
};

enum { NEXT_OPTION, STOP };

// load_option reads an option's first octets. Those past the header's end stay zero.
static __always_inline long load_option(const struct scan *s, void *to, const __u32 size)
{
	__u64 last = s->end - s->at - 1;

	if (last >= size)
		last = size - 1;
	barrier_var(last);
	return load_bytes(s->frame, s->at, to, (last & (size - 1)) + 1);
}

struct ipv4_option {
	__u8 type, length, pointer, flags;
};

// has_whole_slot checks a pointer that counts from one. Past the end, it says that the option is full.
static __always_inline bool has_whole_slot(const struct ipv4_option *o, __u32 first, __u32 slot)
{
	if (o->length < first - 1 || o->pointer < first)
		return false;
	return o->pointer > o->length || o->pointer + slot - 1 <= o->length;
}

static __always_inline bool is_valid_timestamp(const struct ipv4_option *o)
{
	__u8 form = o->flags & 0x0f, overflow = o->flags >> 4;
	bool with_address = form == IPOPT_TS_TSANDADDR || form == IPOPT_TS_PRESPEC;

	if (o->pointer > o->length && form != IPOPT_TS_PRESPEC && overflow == 15)
		return false;
	return has_whole_slot(o, 5, with_address ? 8 : 4);
}

// scan_ipv4_option follows RFC 791 §3.1. It stops short of the end at one that is wrong.
static long scan_ipv4_option(__u32 n, struct scan *s)
{
	struct ipv4_option o = {};

	if (s->at >= s->end || load_option(s, &o, sizeof(o)))
		return STOP;
	if (o.type == IPOPT_END || o.type == IPOPT_NOOP) {
		s->at = o.type == IPOPT_END ? s->end : s->at + 1;
		return NEXT_OPTION;
	}
	if (o.length < 2 || o.length > s->end - s->at)
		return STOP;
	switch (o.type) {
	case IPOPT_LSRR: // RFC 1122 §3.2.1.8: no source route leads to a group
	case IPOPT_SSRR:
		return STOP;
	case IPOPT_RR:
		if (s->has_route || !has_whole_slot(&o, 4, 4))
			return STOP;
		s->has_route = true;
		break;
	case IPOPT_TIMESTAMP:
		if (s->has_stamps || !is_valid_timestamp(&o))
			return STOP;
		s->has_stamps = true;
		break;
	case IPOPT_RA:
		if (o.length < 4)
			return STOP;
	}
	s->at += o.length;
	return NEXT_OPTION;
}

// check_ipv4_options returns a header_verdict.
__noinline int check_ipv4_options(frame_t *frame, __u32 start, __u32 end)
{
	struct scan s = { .frame = frame, .at = start, .end = end };

	bpf_loop(MAX_IPOPTLEN, scan_ipv4_option, &s, 0);
	return s.at == end ? ROUTABLE : MALFORMED;
}

// sum_ipv4_options returns their part of the header's checksum.
__noinline int sum_ipv4_options(frame_t *frame, __u32 start, __u32 end)
{
	__u16 words[MAX_IPOPTLEN / 2] = {};
	__u64 last = end - start - 1;
	int sum = 0;

	barrier_var(last);
	if (last >= sizeof(words) || load_bytes(frame, start, words, last + 1))
		return 0;
	for (int i = 0; i < MAX_IPOPTLEN / 2; i++)
		sum += words[i];
	return sum;
}

enum ipv6_option_type {
	PAD_1 = 0,
	PAD_N = 1,
	ROUTER_ALERT = 5,
	FIRST_UNSKIPPABLE = 0x40, // from here on, a node that does not know the option drops the packet
};

// These are the limits of RFC 8504 §5.3, at Linux's defaults.
#define MAX_PADDING 7
#define MAX_HOP_OPTIONS 8

// scan_ipv6_option follows RFC 8200 §4.2. It stops short of the end at one that is wrong.
static long scan_ipv6_option(__u32 n, struct scan *s)
{
	__u8 o[8] = {};

	if (s->at >= s->end || load_option(s, o, sizeof(o)))
		return STOP;

	__u32 type = o[0], length = type == PAD_1 ? 1 : o[1] + 2;

	if (length > s->end - s->at || type >= FIRST_UNSKIPPABLE)
		return STOP;
	if (type == PAD_1 || type == PAD_N) {
		if (s->padding + length > MAX_PADDING)
			return STOP;
		for (int i = 2; i < MAX_PADDING; i++)
			if (i < length && o[i])
				return STOP;
		s->padding += length;
	} else {
		if (s->options == MAX_HOP_OPTIONS || (type == ROUTER_ALERT && length != 4))
			return STOP;
		if (type == ROUTER_ALERT)
			s->membership = !o[2] && !o[3]; // RFC 2711 §2.1
		s->options++;
		s->padding = 0;
	}
	s->at += length;
	return NEXT_OPTION;
}

// check_ipv6_options returns a header_verdict.
__noinline int check_ipv6_options(frame_t *frame, __u32 start, __u32 end)
{
	struct scan s = { .frame = frame, .at = start, .end = end };

	bpf_loop((MAX_HOP_OPTIONS + 1) * (MAX_PADDING + 1), scan_ipv6_option, &s, 0);
	if (s.at != end)
		return MALFORMED;
	return s.membership ? FOR_THE_LINK : ROUTABLE;
}
