// Telling a datagram's kind, and reading its number.
#pragma once

#include "monitor.h"
#include "redundant.h"

#define TS_PACKET 188 // ISO/IEC 13818-1 §2.4.3.2
#define TS_SYNC 0x47

#define MOLD_HEADER 20
#define MOLD_END_OF_SESSION 0xffff

#define TEST_MARK 0x636f707069636500ULL // "coppice"

// The start of a payload, with zeros beyond its end.
union head {
	__u8 octets[24];
	__be16 halves[12];
	__be32 words[6];
	__be64 doubles[3];
};

static __always_inline __u8 octet_at(frame_t *frame, __u32 offset)
{
	__u8 octet = 0;

	load_bytes(frame, offset, &octet, 1);
	return octet;
}

static __always_inline bool holds_ts_packets(const struct reading *r, __u8 first)
{
	return first == TS_SYNC && r->end > r->start && (r->partial || (r->end - r->start) % TS_PACKET == 0);
}

static __always_inline bool is_rtcp(const union head *h)
{
	return h->octets[0] >> 6 == RTP_VERSION && h->octets[1] >= 192 && h->octets[1] <= 223; // RFC 5761 §4
}

// RFC 3550 §5.1 and §5.3.1.
static __always_inline bool read_rtp(frame_t *frame, const union head *h, struct reading *r)
{
	const __u8 padding = 0x20, extension = 0x10, sources = 0x0f;
	__u32 header = 12 + 4 * (h->octets[0] & sources), trailer = 0;

	if (h->octets[0] >> 6 != RTP_VERSION)
		return false;
	if (h->octets[0] & extension)
		header += 4 + 4 * (octet_at(frame, r->start + header + 2) << 8 | octet_at(frame, r->start + header + 3));
	if (h->octets[0] & padding && !r->partial)
		trailer = octet_at(frame, r->end - 1);
	if (header + trailer > r->end - r->start)
		return false;
	r->start += header;
	r->end -= trailer;
	r->kind = holds_ts_packets(r, header == 12 ? h->octets[12] : octet_at(frame, r->start)) ? KIND_RTP_MPEG_TS : KIND_RTP;
	r->bits = 16;
	r->number = bpf_ntohs(h->halves[1]);
	r->timestamp = bpf_ntohl(h->words[1]);
	r->session = h->words[2];
	return true;
}

// A MoldUDP64 header is ten letters for the session, the first message's number in eight
// octets, and the count of messages in two. Each message starts with its length in two.
static __always_inline bool read_mold(const union head *h, struct reading *r, bool trusted)
{
	__u32 length = r->end - r->start, count = bpf_ntohs(h->halves[9]);

	if (count == MOLD_END_OF_SESSION)
		count = 0;

	__u32 least = MOLD_HEADER + 2 * count + bpf_ntohs(h->halves[10]);
	bool fits = r->partial || (count > 1 ? length >= least : length == least);

	if (length < MOLD_HEADER || !(trusted || (fits && h->octets[0] >= ' ' && h->octets[0] <= '~')))
		return false;
	r->kind = KIND_MOLD_UDP64;
	r->bits = 64;
	r->number = bpf_be64_to_cpu(h->doubles[1]) << 16 | bpf_ntohs(h->halves[8]);
	r->count = count;
	r->session = mix(bpf_be64_to_cpu(h->doubles[0]), bpf_ntohs(h->halves[4]));
	return true;
}

// What `coppice send` sends starts with a mark, and ends with its number.
static __always_inline bool read_test(frame_t *frame, const union head *h, struct reading *r)
{
	__be64 number;

	if (bpf_be64_to_cpu(h->doubles[0]) != TEST_MARK || r->partial || r->end - r->start < 2 * sizeof(number) ||
	    load_bytes(frame, r->end - sizeof(number), &number, sizeof(number)))
		return false;
	r->kind = KIND_TEST;
	r->bits = 64;
	r->number = bpf_be64_to_cpu(number);
	return true;
}

static __always_inline void read_sequence(frame_t *frame, const struct probe *probe, struct reading *r)
{
	__u64 number, count = 1;

	if (!read_field(frame, &probe->sequence, r->start, r->end, &number))
		return;
	if (probe->count.length && !read_field(frame, &probe->count, r->start, r->end, &count))
		return;
	r->kind = KIND_SEQUENCE;
	r->bits = 8 * probe->sequence.length;
	r->number = number;
	r->count = count == MOLD_END_OF_SESSION ? 0 : count;
}

// read_payload completes a reading. It clears the port of a datagram that is no part of the stream.
__noinline int read_payload(frame_t *frame, __u32 monitor, struct reading *r)
{
	const struct monitor *m = find_monitor(monitor);
	union head h = {};

	if (!m || !r)
		return 0;

	enum stream_kind set = m->probe.kind;
	__u64 last = r->end - r->start > sizeof(h) ? sizeof(h) - 1 : r->end - r->start - 1;

	barrier_var(last);
	if (last < sizeof(h))
		load_bytes(frame, r->start, &h, last + 1);
	r->kind = KIND_OTHER;
	r->bits = 0;
	r->count = 1;
	r->session = 0;

	if (set == KIND_SEQUENCE)
		read_sequence(frame, &m->probe, r);
	else if (set == KIND_MOLD_UDP64)
		read_mold(&h, r, true);
	else if (set == KIND_OTHER || set == KIND_MPEG_TS)
		r->kind = set;
	else if (is_rtcp(&h) && (is_rtp(set) || is_rtp(m->kind)))
		r->port = 0;
	else if (read_test(frame, &h, r) || read_rtp(frame, &h, r))
		return 0;
	else if (holds_ts_packets(r, h.octets[0]) && m->kind != KIND_MOLD_UDP64)
		r->kind = KIND_MPEG_TS;
	else if (!read_mold(&h, r, false) && holds_ts_packets(r, h.octets[0]))
		r->kind = KIND_MPEG_TS;
	return 0;
}
