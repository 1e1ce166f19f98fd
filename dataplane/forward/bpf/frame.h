// The packet as its hook hands it over: a socket buffer on tc, or a bare frame in XDP.
//
// forward.c and fast.c are compiled apart, and this file is all that the code which they
// share knows of the difference.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <bpf/bpf_helpers.h>

#define VLAN_ID_MASK 0x0fff

#ifdef IN_XDP
typedef struct xdp_md frame_t;
#else
typedef struct __sk_buff frame_t;
#endif

// ethernet_of returns NULL for a frame that is too short. On tc it is only for reading: a program
// that writes this way has the kernel copy every shared packet first.
static __always_inline struct ethhdr *ethernet_of(const frame_t *frame)
{
	struct ethhdr *eth = (void *)(long)frame->data;

	return (void *)(eth + 1) <= (void *)(long)frame->data_end ? eth : NULL;
}

// fold adds up a sum's 16-bit words in ones' complement. The sum may have 48 bits.
static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

#ifndef IN_XDP

#define load_bytes bpf_skb_load_bytes
#define store_bytes bpf_skb_store_bytes

static __always_inline __u32 frame_length(const frame_t *frame)
{
	return frame->len;
}

static __always_inline __be16 ethertype_of(frame_t *frame)
{
	return frame->protocol;
}

// segment_size is that of the datagrams which an offloaded packet stands for, or zero.
static __always_inline __u32 segment_size(const frame_t *frame)
{
	return frame->gso_size;
}

// belongs_to_vlan holds for a frame that comes by on its VLAN's interface too. A tag
// with no VLAN ID gives only a priority (IEEE 802.1Q §9.6).
static __always_inline bool belongs_to_vlan(const frame_t *frame, bool outbound)
{
	return frame->vlan_present && (outbound || frame->vlan_tci & VLAN_ID_MASK);
}

static __always_inline void adjust_ip_checksum(frame_t *frame, __u32 offset, __u32 difference)
{
	bpf_l3_csum_replace(frame, offset, 0, difference, 0);
}

// adjust_udp_checksum takes the two differences apart, since an unfinished checksum covers only the first.
static __always_inline void adjust_udp_checksum(frame_t *frame, __u32 offset, __u32 in_pseudo_header, __u32 in_datagram)
{
	bpf_l4_csum_replace(frame, offset, 0, in_pseudo_header, BPF_F_PSEUDO_HDR | BPF_F_MARK_MANGLED_0);
	bpf_l4_csum_replace(frame, offset, 0, in_datagram, BPF_F_MARK_MANGLED_0);
}

#else

#define load_bytes bpf_xdp_load_bytes
#define store_bytes(frame, offset, from, length, flags) bpf_xdp_store_bytes(frame, offset, (void *)(from), length)

// frame_length counts the first buffer alone. The kernel cannot copy a frame that has more.
static __always_inline __u32 frame_length(const frame_t *frame)
{
	return (long)frame->data_end - (long)frame->data;
}

static __always_inline __be16 ethertype_of(frame_t *frame)
{
	const struct ethhdr *eth = ethernet_of(frame);

	return eth ? eth->h_proto : 0;
}

// fast.c leaves to tc whatever may be an offloaded packet.
static __always_inline __u32 segment_size(const frame_t *frame)
{
	return 0;
}

// A tag that is still in the frame hides its EtherType, and XDP cannot see one that is not.
static __always_inline bool belongs_to_vlan(const frame_t *frame, bool outbound)
{
	return false;
}

// RFC 1624 §3.
static __always_inline void adjust_ip_checksum(frame_t *frame, __u32 offset, __u32 difference)
{
	__u16 checksum = 0;

	load_bytes(frame, offset, &checksum, sizeof(checksum));
	checksum = ~fold((__u64)(__u16)~checksum + difference);
	store_bytes(frame, offset, &checksum, sizeof(checksum), 0);
}

// as_udp_checksum complements a sum. Zero would stand for no checksum (RFC 768).
static __always_inline __u16 as_udp_checksum(__u64 sum)
{
	return (__u16)~fold(sum) ?: 0xffff;
}

static __always_inline void adjust_udp_checksum(frame_t *frame, __u32 offset, __u32 in_pseudo_header, __u32 in_datagram)
{
	__u16 checksum = 0;

	load_bytes(frame, offset, &checksum, sizeof(checksum));
	if (!checksum)
		return;
	checksum = as_udp_checksum((__u64)(__u16)~checksum + in_pseudo_header + in_datagram);
	store_bytes(frame, offset, &checksum, sizeof(checksum), 0);
}

#endif
