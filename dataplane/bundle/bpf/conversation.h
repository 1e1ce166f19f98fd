// Which conversation a frame belongs to.
#pragma once

#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "maps.h"

#define VID_MASK 0xfff
#define I_SID_MASK 0xffffff
#define TAG_LEN 4

static __always_inline bool is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

// word_at returns zero past the end of the frame.
static __always_inline __u32 word_at(struct __sk_buff *skb, __u32 offset)
{
	__be32 word = 0;

	bpf_skb_load_bytes(skb, offset, &word, sizeof(word));
	return bpf_ntohl(word);
}

static __always_inline __u32 mix(__u32 x)
{
	x = (x ^ x >> 16) * 0x7feb352d;
	x = (x ^ x >> 15) * 0x846ca68b;
	return x ^ x >> 16;
}

// flow_hash is the same on every system, and for both directions of a flow. The
// kernel's is seeded anew at each boot.
static __always_inline __u32 flow_hash(struct __sk_buff *skb)
{
	__u32 at = ETH_HLEN, hash = 0, ports;
	__be16 type = skb->protocol;
	__u8 protocol = 0;
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} ip;

	if (is_tag(type)) { // the outer one is in the metadata
		type = bpf_htons(word_at(skb, at));
		at += TAG_LEN;
	}
	if (type == bpf_htons(ETH_P_IP) && !bpf_skb_load_bytes(skb, at, &ip, sizeof(ip.v4))) {
		hash = mix(bpf_ntohl(ip.v4.saddr)) + mix(bpf_ntohl(ip.v4.daddr));
		at += ip.v4.ihl * 4;
		if (!(ip.v4.frag_off & bpf_htons(0x3fff))) // only the first fragment has the ports
			protocol = ip.v4.protocol;
	} else if (type == bpf_htons(ETH_P_IPV6) && !bpf_skb_load_bytes(skb, at, &ip, sizeof(ip.v6))) {
		for (int i = 0; i < 4; i++)
			hash += mix(bpf_ntohl(ip.v6.saddr.in6_u.u6_addr32[i]) + i) + mix(bpf_ntohl(ip.v6.daddr.in6_u.u6_addr32[i]) + i);
		at += sizeof(ip.v6);
		protocol = ip.v6.nexthdr;
	} else {
		hash = mix(word_at(skb, 2)) + mix(word_at(skb, ETH_ALEN + 2));
	}
	if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP) {
		ports = word_at(skb, at);
		hash += mix(ports >> 16) + mix(ports & 0xffff);
	}
	return mix(hash + (skb->vlan_present ? skb->vlan_tci & VID_MASK : 0));
}

static __always_inline __be16 tag_type(enum algorithm algorithm)
{
	return algorithm == S_VID ? bpf_htons(ETH_P_8021AD) : bpf_htons(ETH_P_8021Q);
}

// conversation needs the outer tag in the metadata, as it is on every ingress. It
// is a global function, so that the verifier looks at it once.
__noinline int conversation(struct __sk_buff *skb, __u32 algorithm, __u32 aggregate)
{
	struct entry *service;

	switch (algorithm) {
	case C_VID:
	case S_VID:
		return skb->vlan_present && skb->vlan_proto == tag_type(algorithm) ? skb->vlan_tci & VID_MASK : 0;
	case I_SID:
		if (skb->protocol != bpf_htons(ETH_P_8021AH))
			return 0;
		service = find(SERVICE, aggregate, word_at(skb, ETH_HLEN) & I_SID_MASK);
		return service ? service->number : 0;
	case FLOW_HASH:
		return flow_hash(skb) % CONVERSATIONS;
	default:
		return 0;
	}
}

static __always_inline enum direction gateway_of(struct __sk_buff *skb, const struct aggregate *a)
{
	if (a->gateway_algorithm == UNSPECIFIED)
		return a->gateways[0];
	return a->gateways[conversation(skb, a->gateway_algorithm, a->number) & (CONVERSATIONS - 1)];
}

static __always_inline enum direction port_of(struct __sk_buff *skb, const struct aggregate *a)
{
	return a->ports[conversation(skb, a->port_algorithm, a->number) & (CONVERSATIONS - 1)];
}
