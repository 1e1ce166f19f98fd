// Reading and rewriting a packet's headers.
#pragma once

#include <stdbool.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>

#include "options.h"
#include "tunnel.h"

#define FRAGMENT_OFFSET_MASK 0x1fff
#define MORE_FRAGMENTS 0x2000
#define DONT_FRAGMENT 0x4000

struct packet {
	frame_t *frame;
	struct channel channel __attribute__((aligned(8)));
	struct segment_set repeats; // those that the merge has dropped
	__u32 ifindex;     // of the interface that it is on
	__u32 network;     // where the IP header starts
	__u32 length;      // from there
	__u32 wire_length; // the same, once the card has cut it into datagrams
	__u32 identity;    // IPv4's identification, flags and offset
	__u16 header;      // the length of the IP header, with its options
	__u16 checksum;    // of an IPv4 header, as received
	__u16 segments;    // how many datagrams it stands for
	__u16 overhead;    // the length of the headers that each of those repeats
	__u16 sent;        // see struct signal
	__u8 ttl;
	__u8 protocol;
	bool ipv6;
	bool outbound;   // this machine sent it
	bool translated; // likewise, and it is not on its way out by the interface
};

static __always_inline void count_many(enum stat stat, __u32 packets)
{
	__u64 *value = bpf_map_lookup_elem(&stats, &stat);

	if (value)
		*value += packets;
}

static __always_inline void count(enum stat stat)
{
	count_many(stat, 1);
}

#define NOT_MULTICAST -1

// identity_of is in the host's order. No router fragments IPv6.
static __always_inline __u32 identity_of(const struct packet *p)
{
	return p->ipv6 ? DONT_FRAGMENT : bpf_ntohl(p->identity);
}

static __always_inline bool is_fragment(__u32 identity)
{
	return identity & (MORE_FRAGMENTS | FRAGMENT_OFFSET_MASK);
}

static __always_inline bool is_truncated(const struct packet *p)
{
	return p->length < p->header || p->network + p->length > frame_length(p->frame);
}

// RFC 1812 §5.3.7. Like Linux, it allows the rest of 0/8 and 240/4.
static __always_inline bool is_martian_ipv4(__u32 source)
{
	return source == INADDR_ANY || source == INADDR_BROADCAST || IN_MULTICAST(source) || IN_LOOPBACK(source);
}

// parse_ipv4 returns a header_verdict, or NOT_MULTICAST. The checks are those of RFC 1812 §5.2.2.
static __always_inline int parse_ipv4(struct packet *p)
{
	union {
		struct iphdr ip;
		__u32 words[5];
	} h;

	if (load_bytes(p->frame, p->network, &h, sizeof(h)) || !IN_MULTICAST(bpf_ntohl(h.ip.daddr)))
		return NOT_MULTICAST;
	p->channel.source[10] = p->channel.source[11] = p->channel.group[10] = p->channel.group[11] = 0xff;
	__builtin_memcpy(&p->channel.source[12], &h.ip.saddr, 4);
	__builtin_memcpy(&p->channel.group[12], &h.ip.daddr, 4);
	p->header = h.ip.ihl * 4;
	p->length = bpf_ntohs(h.ip.tot_len);
	__builtin_memcpy(&p->identity, &h.ip.id, 4);
	p->checksum = h.ip.check;
	p->ttl = h.ip.ttl;
	p->protocol = h.ip.protocol;
	if (bpf_ntohl(h.ip.daddr) <= INADDR_MAX_LOCAL_GROUP || h.ip.protocol == IPPROTO_IGMP)
		return FOR_THE_LINK;
	if (h.ip.version != 4 || p->header < sizeof(h) || is_truncated(p))
		return MALFORMED;

	__u64 sum = (__u64)h.words[0] + h.words[1] + h.words[2] + h.words[3] + h.words[4];

	if (p->header > sizeof(h)) {
		if (check_ipv4_options(p->frame, p->network + sizeof(h), p->network + p->header) != ROUTABLE)
			return MALFORMED;
		sum += (__u32)sum_ipv4_options(p->frame, p->network + sizeof(h), p->network + p->header);
	}
	if (fold(sum) != 0xffff) // in ones' complement, a right header adds up to zero
		return MALFORMED;
	return is_martian_ipv4(bpf_ntohl(h.ip.saddr)) ? MARTIAN : ROUTABLE;
}

// RFC 4291 §2.5.2, §2.5.3, §2.5.6, §2.7: unspecified, loopback, link-local or multicast.
static __always_inline bool is_martian_ipv6(const struct in6_addr *source)
{
	const __be32 *words = source->in6_u.u6_addr32;
	__u32 first = bpf_ntohl(words[0]);

	if (first)
		return first >> 24 == 0xff || first >> 22 == 0xfe80 >> 6;
	return !words[1] && !words[2] && bpf_ntohl(words[3]) <= 1;
}

// parse_hop_by_hop makes that header a part of the IP header, and returns a header_verdict.
static __always_inline int parse_hop_by_hop(struct packet *p)
{
	struct ipv6_opt_hdr options;
	__u32 start = p->network + p->header;

	if (load_bytes(p->frame, start, &options, sizeof(options)))
		return MALFORMED;
	p->header += (options.hdrlen + 1) * 8;
	p->protocol = options.nexthdr;
	if (is_truncated(p))
		return MALFORMED;
	return check_ipv6_options(p->frame, start + sizeof(options), p->network + p->header);
}

// parse_ipv6 returns a header_verdict, or NOT_MULTICAST.
static __always_inline int parse_ipv6(struct packet *p)
{
	const __u8 link_scope = 2; // RFC 4291 §2.7
	struct ipv6hdr ip;

	if (load_bytes(p->frame, p->network, &ip, sizeof(ip)) || ip.daddr.in6_u.u6_addr8[0] != 0xff)
		return NOT_MULTICAST;
	__builtin_memcpy(p->channel.source, &ip.saddr, 16);
	__builtin_memcpy(p->channel.group, &ip.daddr, 16);
	p->header = sizeof(ip);
	p->length = sizeof(ip) + bpf_ntohs(ip.payload_len);
	p->ttl = ip.hop_limit;
	p->protocol = ip.nexthdr;
	p->ipv6 = true;

	int verdict = ip.nexthdr == IPPROTO_HOPOPTS ? parse_hop_by_hop(p) : ROUTABLE;

	if ((p->channel.group[1] & 0x0f) <= link_scope || verdict == FOR_THE_LINK)
		return FOR_THE_LINK;
	if (ip.version != 6 || is_truncated(p) || verdict != ROUTABLE)
		return MALFORMED;
	return is_martian_ipv6(&ip.saddr) ? MARTIAN : ROUTABLE;
}

// find_segments counts them by their size, since a virtual machine does not say how many it sends.
static __always_inline void find_segments(struct packet *p)
{
	__u32 size = segment_size(p->frame), overhead = p->header + sizeof(struct udphdr);

	p->segments = 1;
	p->wire_length = p->length;
	if (!size)
		return;
	overhead += inner_headers(p->frame, p->network + overhead, p->network + p->length);
	if (overhead + size >= p->length)
		return;
	p->overhead = overhead;
	p->segments = (p->length - overhead + size - 1) / size;
	p->wire_length = overhead + size;
}

// wire_octets adds up the lengths of the segments.
static __always_inline __u32 wire_octets(const struct packet *p)
{
	return p->length + (p->segments - 1) * p->overhead;
}

static __always_inline __u32 instance_of(__u32 ifindex)
{
	const __u32 *instance = lookup_spilling(link_instances, &ifindex);

	return instance ? *instance : 0;
}

// parse returns a header_verdict if the packet is IP multicast on this very link, or else NOT_MULTICAST.
static __noinline int parse(struct packet *p)
{
	__be16 ethertype = ethertype_of(p->frame);
	int verdict = NOT_MULTICAST;

	if (belongs_to_vlan(p->frame, p->outbound))
		return NOT_MULTICAST;
	if (ethertype == bpf_htons(ETH_P_IP))
		verdict = parse_ipv4(p);
	else if (ethertype == bpf_htons(ETH_P_IPV6))
		verdict = parse_ipv6(p);
	if (verdict != ROUTABLE)
		return verdict;
	find_segments(p);
	if (has_vrfs)
		p->channel.instance = instance_of(p->ifindex);
	return ROUTABLE;
}

// These are all of a struct packet but its frame.
struct packet_fields {
	__u8 octets[sizeof(struct packet) - sizeof(frame_t *)];
};

// blur does nothing. But it is global, so the verifier forgets what it knew of the fields. That
// of Linux 6.1 then checks what follows once, and not for each way in which they were filled.
__noinline int blur(struct packet_fields *fields)
{
	asm volatile("" : : "r"(fields) : "memory");
	return 0;
}

// family returns an index whose bounds the verifier can see.
static __always_inline __u64 family(const struct packet *p)
{
	__u64 index = p->ipv6;

	barrier_var(index);
	return index & 1;
}

// any_source returns the (*,G) of a packet's group.
static __always_inline struct channel any_source(const struct packet *p)
{
	struct channel group = { .instance = p->channel.instance };

	__builtin_memcpy(group.group, p->channel.group, sizeof(group.group));
	return group;
}

// is_ssm knows the standard ranges: 232/8 and ff3x::/32.
static __always_inline bool is_ssm(const struct packet *p)
{
	const __u8 *g = p->channel.group;

	return p->ipv6 ? g[1] >> 4 == 3 && !g[2] && !g[3] : g[12] == 232;
}

// is_membership reports whether the packet may be IGMP or MLD.
static __always_inline bool is_membership(const struct packet *p)
{
	return p->ttl == 1 && p->protocol == (p->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_IGMP) &&
	       (!p->ipv6 || p->header > sizeof(struct ipv6hdr)); // MLD has the Router Alert
}

// is_v3_report tells IGMPv3 and MLDv2 reports from the kernel's other membership packets.
static __always_inline bool is_v3_report(const struct packet *p)
{
	__u8 type;

	return !load_bytes(p->frame, p->network + p->header, &type, 1) && type == (p->ipv6 ? 143 : 0x22);
}

// set_hops makes the packet as it arrived (0), or one hop older (1).
static __always_inline long set_hops(const struct packet *p, __u8 hops)
{
	__u8 ttl = p->ttl - hops;

	if (p->ipv6)
		return store_bytes(p->frame, p->network + offsetof(struct ipv6hdr, hop_limit), &ttl, 1,
					   BPF_F_RECOMPUTE_CSUM);

	__u32 sum = p->checksum + (hops ? bpf_htons(0x0100) : 0); // RFC 1624
	struct {
		__u8 ttl, protocol;
		__u16 checksum;
	} fields = { ttl, p->protocol, sum + (hops && sum >= 0xffff) };
	return store_bytes(p->frame, p->network + offsetof(struct iphdr, ttl), &fields, sizeof(fields), 0);
}

// is_same_mac needs both at even addresses.
static __always_inline bool is_same_mac(const __u8 a[ETH_ALEN], const __u8 b[ETH_ALEN])
{
	const __u16 *x = (const __u16 *)a, *y = (const __u16 *)b;

	return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]));
}

// set_ethernet addresses the frame to its group (RFC 1112 §6.4, RFC 2464 §7).
static __always_inline long set_ethernet(const struct packet *p, const __u8 source[ETH_ALEN])
{
	const __u8 *low = &p->channel.group[12];
	struct ethhdr eth = {
		.h_dest = { 0x01, 0x00, 0x5e, low[1] & 0x7f, low[2], low[3] },
		.h_proto = ethertype_of(p->frame),
	};

	if (p->ipv6) {
		eth.h_dest[0] = eth.h_dest[1] = 0x33;
		__builtin_memcpy(&eth.h_dest[2], low, 4);
	}
	__builtin_memcpy(eth.h_source, source, ETH_ALEN);
	return store_bytes(p->frame, 0, &eth, sizeof(eth), 0);
}
