// PIM Registers at a boundary. They are unicast, so another router's would otherwise carry a
// stream through this one to an RP beyond it.
#pragma once

#include "boundary.h"
#include "packet.h"
#include "translate.h"

#define PIM_REGISTER 0x21 // version 2, type 1
#define REGISTER_HEADER_LEN 8

// These two return where an IP packet's PIM message starts, or 0 if it has no start of one.

static __always_inline __u32 find_pim_ipv4(struct __sk_buff *skb, __u32 network)
{
	struct iphdr ip;

	if (bpf_skb_load_bytes(skb, network, &ip, sizeof(ip)) || ip.protocol != IPPROTO_PIM)
		return 0;
	return bpf_ntohs(ip.frag_off) & FRAGMENT_OFFSET_MASK ? 0 : network + ip.ihl * 4;
}

static __always_inline __u32 find_pim_ipv6(struct __sk_buff *skb, __u32 network)
{
	__u32 payload = network + sizeof(struct ipv6hdr);
	struct {
		__u8 next, reserved;
		__be16 offset;
	} fragment;
	__u8 next;

	if (bpf_skb_load_bytes(skb, network + offsetof(struct ipv6hdr, nexthdr), &next, 1))
		return 0;
	if (next == IPPROTO_PIM)
		return payload;
	if (next != IPPROTO_FRAGMENT || bpf_skb_load_bytes(skb, payload, &fragment, sizeof(fragment)))
		return 0;
	return fragment.next == IPPROTO_PIM && bpf_ntohs(fragment.offset) >> 3 == 0 ? payload + 8 : 0;
}

// stop_register reports whether the packet is a Register whose channel may not cross its interface.
__noinline int stop_register(struct __sk_buff *skb, __u32 network, __u32 way)
{
	bool ipv6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	struct channel c = {};
	__u32 pim = 0;
	__u8 type;

	if (ipv6)
		pim = find_pim_ipv6(skb, network);
	else if (skb->protocol == bpf_htons(ETH_P_IP))
		pim = find_pim_ipv4(skb, network);
	if (!pim || (skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK))
		return false;
	if (bpf_skb_load_bytes(skb, pim, &type, 1) || type != PIM_REGISTER)
		return false;

	__u32 inner = pim + REGISTER_HEADER_LEN;
	long failed;

	if (ipv6) {
		failed = bpf_skb_load_bytes(skb, inner + offsetof(struct ipv6hdr, saddr), &c, ADDRESSES_LEN);
	} else {
		c.source[10] = c.source[11] = c.group[10] = c.group[11] = 0xff;
		failed = bpf_skb_load_bytes(skb, inner + offsetof(struct iphdr, saddr), &c.source[12], 4) ||
			 bpf_skb_load_bytes(skb, inner + offsetof(struct iphdr, daddr), &c.group[12], 4);
	}
	return !failed && stop_at_boundary(skb->ifindex, ipv6, &c, way, 1);
}

// confine_register leaves a stopped Register no hop to go. If it is for this router, the daemon
// still gets it, and answers with the Register-Stop that a drop would never bring about.
__noinline int confine_register(struct __sk_buff *skb, __u32 network)
{
	if (stop_register(skb, network, WAY_IN))
		set_ttl(skb, network, skb->protocol == bpf_htons(ETH_P_IPV6), 1);
	return 0;
}
