// Giving a spare leg's packet the addresses and ports of the first leg, and its own again.
// disguise.go does the same for the packets that the daemon sends.
#pragma once

#include "numbering.h"

// A guise is what tells the two legs' packets apart.
struct guise {
	struct channel channel;
	__be16 source_port, port;
	__be32 ssrc;
};

// A disguise says where those fields are in a packet, and what they were and are to be.
struct disguise {
	struct guise own, other;
	__u16 network;
	__u16 udp; // zero if the packet has no such header
	bool ipv6, has_ssrc;
};

#define SSRC_OFFSET (sizeof(struct udphdr) + 8)

// find_udp looks behind IPv6's fragment header too.
static __always_inline __u32 find_udp(const struct packet *p)
{
	__u32 start = p->network + p->header;
	__u8 protocol = p->protocol;
	struct {
		__u8 next, reserved;
		__be16 offset;
		__be32 identification;
	} fragment;

	if (p->ipv6 && protocol == IPPROTO_FRAGMENT) {
		if (load_bytes(p->frame, start, &fragment, sizeof(fragment)) || bpf_ntohs(fragment.offset) >> 3)
			return 0;
		protocol = fragment.next;
		start += sizeof(fragment);
	}
	if (protocol != IPPROTO_UDP || identity_of(p) & FRAGMENT_OFFSET_MASK || start + sizeof(struct udphdr) > p->network + p->length)
		return 0;
	return start;
}

// choose_disguise keeps a port's distance from the main flow's, for RTCP and the like.
__noinline int choose_disguise(frame_t *frame, __u32 gate, struct disguise *d)
{
	const struct gate *g = find_gate(gate);

	if (!g || !d)
		return false;

	const struct leg *first = &g->stream.legs[0], *spare = &g->stream.legs[1];

	if (d->udp && load_bytes(frame, d->udp, &d->own.source_port, 2 * sizeof(__be16)))
		return false;
	d->has_ssrc = d->udp && g->stream.mode == RTP_MERGE && first->era == spare->era && first->ssrc != spare->ssrc &&
		      !load_bytes(frame, d->udp + SSRC_OFFSET, &d->own.ssrc, sizeof(__be32)) && d->own.ssrc == spare->ssrc;
	d->other = d->own;
	d->other.channel = g->stream.first;
	if (first->port && spare->port)
		d->other.port = bpf_htons(bpf_ntohs(d->own.port) - spare->port + first->port);
	if (first->source_port && spare->source_port)
		d->other.source_port = bpf_htons(bpf_ntohs(d->own.source_port) - spare->source_port + first->source_port);
	if (d->has_ssrc)
		d->other.ssrc = first->ssrc;
	return true;
}

// swap_guise gives the packet the other guise, so a second call undoes the first.
__noinline int swap_guise(frame_t *frame, struct disguise *d)
{
	if (!d)
		return 0;

	struct guise *from = &d->own, *to = &d->other;
	__u32 addresses = bpf_csum_diff((__be32 *)&from->channel, ADDRESSES_LEN, (__be32 *)&to->channel, ADDRESSES_LEN, 0);
	__u32 rest = bpf_csum_diff((__be32 *)&from->source_port, 8, (__be32 *)&to->source_port, 8, 0);

	if (d->ipv6) {
		store_bytes(frame, d->network + offsetof(struct ipv6hdr, saddr), &to->channel, ADDRESSES_LEN, BPF_F_RECOMPUTE_CSUM);
	} else {
		store_bytes(frame, d->network + offsetof(struct iphdr, saddr), &to->channel.source[12], 4, 0);
		store_bytes(frame, d->network + offsetof(struct iphdr, daddr), &to->channel.group[12], 4, 0);
		adjust_ip_checksum(frame, d->network + offsetof(struct iphdr, check), addresses);
	}
	if (d->udp) {
		adjust_udp_checksum(frame, d->udp + offsetof(struct udphdr, check), addresses, rest);
		store_bytes(frame, d->udp, &to->source_port, 2 * sizeof(__be16), 0);
	}
	if (d->has_ssrc)
		store_bytes(frame, d->udp + SSRC_OFFSET, &to->ssrc, sizeof(to->ssrc), 0);

	__u32 *a = (__u32 *)from, *b = (__u32 *)to;

	for (int i = 0; i < sizeof(*from) / sizeof(*a); i++) {
		__u32 word = a[i];

		a[i] = b[i];
		b[i] = word;
	}
	return 0;
}
