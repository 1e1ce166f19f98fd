// What the programs on tc do with any frame, before they know it for IP multicast.
#pragma once

#include "link.h"
#include "packet.h"

// bare_network returns where the IP header starts, on a link with no header of its own.
// An xfrm or VTI device leaves the Ethernet header of the outer packet in front.
static __always_inline __u32 bare_network(struct __sk_buff *skb)
{
	__u64 first, ip;

	if (bpf_skb_load_bytes(skb, 0, &first, sizeof(first)) ||
	    bpf_skb_load_bytes_relative(skb, 0, &ip, sizeof(ip), BPF_HDR_START_NET))
		return 0;
	return first == ip ? 0 : ETH_HLEN;
}

// is_multicast_frame goes by the link's own addresses, if it has any.
static __always_inline bool is_multicast_frame(struct __sk_buff *skb, bool framed)
{
	const struct ethhdr *eth = framed ? ethernet_of(skb) : NULL;
	__u8 first;

	if (framed)
		return eth && is_group_mac(eth->h_dest);
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return !bpf_skb_load_bytes_relative(skb, offsetof(struct iphdr, daddr), &first, 1, BPF_HDR_START_NET) && first >> 4 == 0xe;
	return skb->protocol == bpf_htons(ETH_P_IPV6) &&
	       !bpf_skb_load_bytes_relative(skb, offsetof(struct ipv6hdr, daddr), &first, 1, BPF_HDR_START_NET) && first == 0xff;
}

// count_link counts a frame that comes in or goes out, if it is multicast.
static __always_inline void count_link(struct __sk_buff *skb, bool framed, bool out)
{
	struct link *link = is_multicast_frame(skb, framed) ? find_link(skb->ifindex) : NULL;

	if (!link)
		return;

	__u32 packets = skb->gso_segs ?: 1;

	if (out)
		link->out += packets;
	else
		link->in += packets;
}
