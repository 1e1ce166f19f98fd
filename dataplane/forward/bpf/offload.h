// Knowing a packet whose sender has left work to a network card, in XDP.
//
// A packet from a container or a virtual machine may have an unfinished checksum, and may stand
// for several datagrams. A socket buffer says so, but XDP sees only the octets. The sign in those
// is a UDP checksum that covers the pseudo-header alone.
#pragma once

#include "fingerprint.h"

// is_unfinished holds for one right checksum in 65,536 too. Finishing leaves that as it is.
static __always_inline bool is_unfinished(const struct packet *p)
{
	const __u32 *addresses = (const __u32 *)&p->channel; // the prefix of a mapped one adds up to zero
	__u32 start = p->network + p->header;
	struct udphdr udp;

	if (p->protocol != IPPROTO_UDP || is_fragment(identity_of(p)) || load_bytes(p->frame, start, &udp, sizeof(udp)))
		return false;
	if (bpf_ntohs(udp.len) != p->length - p->header)
		return false;

	__u64 sum = bpf_htons(IPPROTO_UDP) + udp.len;

	for (int i = 0; i < ADDRESSES_LEN / sizeof(*addresses); i++)
		sum += addresses[i];
	return udp.check == fold(sum);
}

static long sum_block(__u32 n, struct digest *d)
{
	if (load_block(d, n))
		return 1;

	const __u32 *words = (const __u32 *)d->block->words;
	__u64 sum = d->hash;

	for (int i = 0; i < BLOCK / sizeof(*words); i++)
		sum += words[i];
	d->hash = sum;
	return 0;
}

// finish_checksum does what a card would. It takes the bounds of the UDP datagram.
__noinline int finish_checksum(frame_t *frame, __u32 start, __u32 length)
{
	struct digest d = { frame, own_block(), 0, start, length };

	if (!d.block)
		return 0;
	bpf_loop((length + BLOCK - 1) / BLOCK, sum_block, &d, 0);

	__u16 checksum = as_udp_checksum(d.hash);

	return store_bytes(frame, start + offsetof(struct udphdr, check), &checksum, sizeof(checksum), 0);
}

// may_hide_offloads holds for VXLAN, whose inner packet may be the unfinished one.
static __always_inline bool may_hide_offloads(const struct packet *p)
{
	return p->protocol == IPPROTO_UDP && inner_headers(p->frame, p->network + p->header + sizeof(struct udphdr), p->network + p->length);
}
