// What the tc programs do with any frame on a link, before they know it for IP multicast.
#pragma once

#include "counters.h"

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
	__u8 first;

	if (framed)
		return !bpf_skb_load_bytes(skb, 0, &first, 1) && first & 1 && first != 0xff;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return !bpf_skb_load_bytes_relative(skb, offsetof(struct iphdr, daddr), &first, 1, BPF_HDR_START_NET) && first >> 4 == 0xe;
	return skb->protocol == bpf_htons(ETH_P_IPV6) &&
	       !bpf_skb_load_bytes_relative(skb, offsetof(struct ipv6hdr, daddr), &first, 1, BPF_HDR_START_NET) && first == 0xff;
}

// count_link counts a frame that comes in or goes out, if it is multicast.
__noinline int count_link(struct __sk_buff *skb, bool framed, bool out)
{
	__u32 ifindex = skb->ifindex;
	struct link_counter *link = is_multicast_frame(skb, framed) ? bpf_map_lookup_elem(&link_counters, &ifindex) : NULL;
	__u32 packets = skb->gso_segs ?: 1;

	if (link && out)
		link->out += packets;
	else if (link)
		link->in += packets;
	return 0;
}
