/* offload.bpf.c for a veth: see vlan.h. */
#define FOR_VETH
#include "offload.bpf.c"
