// Looking inside a VXLAN packet whose segmentation is left to the network card.
#pragma once

#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>

#include "maps.h"

#define VXLAN_HAS_VNI 0x08 // RFC 7348 §5

// inner_headers returns the length of the headers that each segment repeats in a UDP payload.
// That is zero unless the payload is VXLAN with one IP packet that fills it. The port proves
// nothing, since Linux lets a device have any. protocols/inet/vxlan.go decides alike.
__noinline int inner_headers(frame_t *frame, __u32 start, __u32 end)
{
	const __u32 tcp_data_offset = 12;
	struct {
		__u8 flags, rest[7];
		struct ethhdr eth;
		__u8 ip[10];
	} __attribute__((packed)) head;
	__u32 network = start + offsetof(typeof(head), ip), header, length;
	__u8 protocol, words;

	if (load_bytes(frame, start, &head, sizeof(head)) || !(head.flags & VXLAN_HAS_VNI))
		return 0;
	if (head.eth.h_proto == bpf_htons(ETH_P_IP)) {
		header = (head.ip[0] & 0x0f) * 4;
		length = head.ip[2] << 8 | head.ip[3];
		protocol = head.ip[offsetof(struct iphdr, protocol)];
	} else if (head.eth.h_proto == bpf_htons(ETH_P_IPV6)) {
		header = sizeof(struct ipv6hdr);
		length = header + (head.ip[4] << 8 | head.ip[5]);
		protocol = head.ip[offsetof(struct ipv6hdr, nexthdr)];
	} else {
		return 0;
	}
	if (network + length != end)
		return 0;
	if (protocol == IPPROTO_UDP)
		return network + header + sizeof(struct udphdr) - start;
	if (protocol != IPPROTO_TCP || load_bytes(frame, network + header + tcp_data_offset, &words, 1))
		return 0;
	return network + header + (words >> 4) * 4 - start;
}
