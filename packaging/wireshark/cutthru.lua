-- Wireshark dissectors for what cutthru puts on the wire; see docs/wire-format.md.
--
--   cutthru   labelled frames (RFC 1954 over Ethernet), in both framings
--   ifmp      RFC 1953
--   fanp      FANPv2 Neighbor Discovery
--   sfl       Synonymous Flow Labels: marked frames, control messages, the TLVs of loss and
--             delay messages

-- luacheck: read globals Proto ProtoField ProtoExpert Pref Dissector DissectorTable ByteArray
-- luacheck: read globals base expert frametype

local IPV4, LABELLED, MPLS = 0x0800, 0x88B5, 0x8847
local IFMP, FANP, IPV4_FRAMING = 101, 110, 253
local LOSS_CHANNEL, DELAY_CHANNEL, SFL_CHANNEL = 0x000A, 0x000C, 0x7FF8
local DEFAULT_CHANNEL = 15
local LLC_SNAP = "\170\170\3\0\0\0\8\0"
-- Seconds for which a label outlives its lifetime, for the frames that are still on their way.
local GRACE = 5

local cutthru = Proto("cutthru", "Labelled IPv4 (RFC 1954)")
local ifmp = Proto("ifmp", "Ipsilon Flow Management Protocol")
local fanp = Proto("fanp", "FANPv2 Neighbor Discovery")
local sfl = Proto("sfl", "Synonymous Flow Label")

local ethertypes = DissectorTable.get("ethertype")
local channel_types = DissectorTable.get("pwach.channel_type")
local builtin_ip = Dissector.get("ip")
local builtin_ipv4 = ethertypes:get_dissector(IPV4)
local builtin_mpls = ethertypes:get_dissector(MPLS)

-- Gives `proto` its fields, each written as name = {type, title, further arguments}.
local function declare(proto, specs)
    local fields = {}
    for name, spec in pairs(specs) do
        local filter = proto.name:lower() .. "." .. name
        fields[name] = ProtoField[spec[1]](filter, spec[2], spec[3], spec[4], spec[5])
    end
    proto.fields = fields
    return fields
end

local function declare_experts(proto, specs)
    local experts = {}
    for name, spec in pairs(specs) do
        local filter = proto.name:lower() .. "." .. name
        experts[name] = ProtoExpert.new(filter, spec[2], expert.group.PROTOCOL, spec[1])
    end
    proto.experts = experts
    return experts
end

-- Adds fields that follow one another from `at`; the arguments alternate field and length.
local function add_all(tree, tvb, at, field, len, ...)
    if field then
        tree:add(field, tvb(at, len))
        add_all(tree, tvb, at + len, ...)
    end
end

-- Wireshark has already shown any fault that its own dissector met; Lua would report it again.
local function hand_over(dissector, tvb, pinfo, tree)
    pcall(dissector.call, dissector, tvb, pinfo, tree)
end

local function set_columns(pinfo, protocol, info)
    if not pinfo.in_error_pkt then
        pinfo.cols.protocol = protocol
        pinfo.cols.info = info
    end
end

local function word(value)
    return string.char(math.floor(value / 256), value % 256)
end

local function fold(total)
    while total > 0xFFFF do
        total = total % 0x10000 + math.floor(total / 0x10000)
    end
    return total
end

-- The one's complement sum of a string.
local function sum(bytes)
    local total = 0
    for at = 1, #bytes, 2 do
        total = total + bytes:byte(at) * 256 + (bytes:byte(at + 1) or 0)
    end
    return fold(total)
end

-- The four bytes of an address. Nil where name resolution hides them from Lua.
local function packed(address)
    local a, b, c, d = tostring(address):match("^(%d+)%.(%d+)%.(%d+)%.(%d+)$")
    return a and string.char(a % 256, b % 256, c % 256, d % 256)
end

local function label_of(range)
    local bits = range:bitfield(4, 28)
    return bits, string.format("%d/%d", math.floor(bits / 0x10000), bits % 0x10000)
end

local function add_label(tree, field, range)
    local bits, text = label_of(range)
    tree:add(field, range, text)
    return bits, text
end

-- Whether the whole message is there and sums to all ones after `prefix`.
local function verify(tvb, prefix, item, complaint)
    if tvb:len() < tvb:reported_len() then
        return false
    end
    local correct = sum(prefix .. tvb:raw()) == 0xFFFF
    if not correct then
        item:add_proto_expert_info(complaint)
    end
    return correct
end

-- Bindings
--
-- Only Wireshark's first pass meets the frames in order. So that pass alone follows the protocol,
-- and notes for each labelled frame the binding that held at the time.

local labels -- by upstream MAC and label, then by downstream MAC
local instances -- by MAC and IP address; a node's instance changes when it resets the link
local macs -- by IP address
local speakers -- by MAC: the first frame that shows it using IFMP
local binding_of -- by frame number

-- The IPv4 framing must be found before Wireshark's IP dissector takes it for a datagram. That
-- puts Lua in the way of every IPv4 packet, so it is done only in a capture that has IFMP.
local either_ip = Proto("cutthru_ip", "IPv4 that may hold a label")
local is_watching_ip = false

local function watch_ip(wanted)
    if wanted ~= is_watching_ip then
        is_watching_ip = wanted
        ethertypes:add(IPV4, wanted and either_ip or builtin_ipv4)
    end
end

function cutthru.init()
    labels, instances, macs, speakers, binding_of = {}, {}, {}, {}, {}
    watch_ip(false)
end

-- Nil for a group address, and in Linux cooked captures, which lack the destination.
local function unicast_destination(pinfo)
    local mac = tostring(pinfo.dl_dst)
    -- Name resolution may have replaced the start of the address.
    local is_group = mac:find("^%x[13579bdf]:") or mac == "Broadcast" or mac:find("^IPv4mcast")
    return mac ~= "NONE" and not is_group and mac or nil
end

local function holds(binding, now)
    for node, instance in pairs(binding.instances) do
        if instances[node] ~= instance then
            return false
        end
    end
    return now <= binding.expires
end

local function find_binding(pinfo, label)
    if not pinfo.visited then
        local destination = unicast_destination(pinfo)
        for downstream, binding in pairs(labels[tostring(pinfo.dl_src) .. " " .. label] or {}) do
            if (destination or downstream) == downstream and holds(binding, pinfo.abs_ts) then
                binding_of[pinfo.number] = binding
            end
        end
    end
    return binding_of[pinfo.number]
end

local function learn(pinfo, op, sender_instance, peer_instance, elements)
    local mac, peer_address = tostring(pinfo.dl_src), tostring(pinfo.net_dst)
    local sender = mac .. " " .. tostring(pinfo.net_src)
    speakers[mac], macs[tostring(pinfo.net_src)] = speakers[mac] or pinfo.number, mac
    watch_ip(true)
    -- An RSTACK echoes the instances of the message that it answers.
    if op ~= "RSTACK" then
        instances[sender] = sender_instance
    end
    local peer_mac = unicast_destination(pinfo) or macs[peer_address]
    for _, element in ipairs(peer_mac and elements or {}) do
        if op == "Redirect" then
            local peer, key = peer_mac .. " " .. peer_address, peer_mac .. " " .. element.label
            instances[peer], speakers[peer_mac] = peer_instance, speakers[peer_mac] or pinfo.number
            element.frame = pinfo.number
            element.expires = pinfo.abs_ts + element.lifetime + GRACE
            element.instances = { [sender] = sender_instance, [peer] = peer_instance }
            labels[key] = labels[key] or {}
            labels[key][mac] = element
        elseif op == "Reclaim Ack" then
            local bound = labels[mac .. " " .. element.label] or {}
            if bound[peer_mac] and bound[peer_mac].id == element.id then
                bound[peer_mac] = nil
            end
        end
    end
end

-- Labelled frames

local label_fields = declare(cutthru, {
    framing = { "string", "Framing" },
    label = { "string", "Label" },
    vpi = { "uint16", "VPI", base.DEC, nil, 0x0FFF },
    vci = { "uint16", "VCI" },
    flow_type = { "uint8", "Flow Type" },
    redirect = { "framenum", "Bound by the Redirect in frame", base.NONE, frametype.NONE },
    payload = { "bytes", "Payload" },
})
local label_experts = declare_experts(cutthru, {
    unbound = { expert.severity.NOTE, "No binding is known for this label" },
    mismatch = { expert.severity.WARN, "The header checksum does not fit the binding" },
    padded = { expert.severity.NOTE, "Zeros stand for the bytes that were not captured" },
    malformed = { expert.severity.WARN, "The frame is cut short or malformed" },
})

-- The datagram that a Type 1 or Type 2 payload stands for (RFC 1954, sections 4 and 5), and the
-- length of its header. Nil if the payload ends too soon.
local function expand(binding, payload)
    local id = binding.id
    local options_len = id:byte(1) % 16 * 4 - 20
    local short_len = binding.flow_type == 1 and 8 or 12
    if options_len < 0 or #payload < short_len + options_len then
        return nil
    end
    local tos, middle, protocol, ports = id:sub(2, 2), payload:sub(1, 6), id:sub(4, 4), id:sub(13)
    if binding.flow_type == 2 then
        tos, middle, protocol = payload:sub(2, 2), payload:sub(3, 8), payload:sub(10, 10)
    end
    -- The checksum travels as if the TTL were 0.
    local stored = sum(payload:sub(short_len - 1, short_len))
    local checksum = 0xFFFF - fold(0xFFFF - stored + id:byte(3) * 256)
    local header = id:sub(1, 1) .. tos .. middle .. id:sub(3, 3) .. protocol .. word(checksum)
        .. id:sub(5, 12) .. payload:sub(short_len + 1, short_len + options_len)
    return header .. ports .. payload:sub(short_len + options_len + 1), #header
end

-- The same for the IPv4 framing, whose first 12 bytes are Type 2's header but for the protocol.
local function expand_ipv4(binding, body)
    local id = binding.id
    local protocol = binding.flow_type == 1 and id:sub(4, 4) or body:sub(18, 18)
    local payload = body:sub(1, 9) .. protocol .. body:sub(11, 12) .. body:sub(21)
    return expand({ flow_type = 2, id = id:sub(1, 12) }, payload)
end

-- Where each framing has its label, and how many bytes come before its payload.
local IN_88B5 = { name = "88b5", label_at = 0, len = 4 }
local IN_IPV4 = { name = "ipv4", label_at = 12, len = 20 }

-- A buffer with the rebuilt datagram, or nil and the reason.
local function rebuild(framing, binding, tvb, item)
    local datagram, header_len
    if framing == IN_IPV4 then
        datagram, header_len = expand_ipv4(binding, tvb:raw())
    else
        datagram, header_len = expand(binding, tvb:raw(4))
    end
    local ports = binding.id:sub(13)
    if not datagram or #datagram < header_len + #ports then
        return nil, label_experts.malformed
    elseif sum(datagram:sub(1, header_len)) ~= 0xFFFF
        or datagram:sub(header_len + 1, header_len + #ports) ~= ports then
        return nil, label_experts.mismatch
    end
    -- Lua cannot make a buffer that is longer on the wire than in memory, and TCP needs the length.
    local total_len = sum(datagram:sub(3, 4))
    local missing = math.min(total_len - #datagram, tvb:reported_len() - tvb:len())
    if missing > 0 then
        item:add_proto_expert_info(label_experts.padded)
        datagram = datagram .. string.rep("\0", missing)
    end
    datagram = datagram:sub(1, math.max(total_len, header_len))
    return ByteArray.new(datagram, true):tvb("Rebuilt IPv4")
end

local function datagram_of(framing, label, tvb, pinfo, item)
    if label == DEFAULT_CHANNEL then
        local start = framing.len + #LLC_SNAP
        local valid = tvb:len() > start and tvb:raw(framing.len, #LLC_SNAP) == LLC_SNAP
        return valid and tvb(start):tvb(), label_experts.malformed
    end
    local binding = find_binding(pinfo, label)
    if not binding then
        return nil, label_experts.unbound
    end
    item:add(label_fields.flow_type, binding.flow_type):set_generated()
    item:add(label_fields.redirect, binding.frame):set_generated()
    if binding.flow_type == 0 then
        return framing == IN_88B5 and tvb(4):tvb(), label_experts.mismatch
    end
    return rebuild(framing, binding, tvb, item)
end

local function dissect_labelled(framing, tvb, pinfo, tree)
    local item = tree:add(cutthru, tvb(0, math.min(framing.len, tvb:len())))
    item:add(label_fields.framing, framing.name):set_generated()
    if tvb:len() <= framing.len then
        item:add_proto_expert_info(label_experts.malformed)
        return
    end
    local label, text = add_label(item, label_fields.label, tvb(framing.label_at, 4))
    add_all(item, tvb, framing.label_at, label_fields.vpi, 2, label_fields.vci, 2)
    item:append_text(", Label: " .. text)
    local datagram, complaint = datagram_of(framing, label, tvb, pinfo, item)
    if datagram then
        hand_over(builtin_ip, datagram, pinfo, tree)
    else
        item:add(label_fields.payload, tvb(framing.len))
        item:add_proto_expert_info(complaint)
        set_columns(pinfo, "CUTTHRU", "")
    end
    pinfo.cols.info:prepend("[" .. text .. "] ")
end

function cutthru.dissector(tvb, pinfo, tree)
    dissect_labelled(IN_88B5, tvb, pinfo, tree)
end

-- No options, TTL 1, protocol 253, a source in 240.0.0.0/4 and a destination in 225.0.0.0/8.
local function is_ipv4_framing(tvb, at)
    return tvb:len() >= at + 20 and tvb:raw(at, 20):find("^\69.......\1\253..[\240-\255]...\225")
end

function either_ip.dissector(tvb, pinfo, tree)
    if is_ipv4_framing(tvb, 0) then
        dissect_labelled(IN_IPV4, tvb, pinfo, tree)
    else
        hand_over(builtin_ipv4, tvb, pinfo, tree)
    end
end

-- Before a capture's first IFMP message no binding is known, and the frame gets here through IP.
local function dissect_unbound_ipv4(tvb, pinfo, tree)
    local source, destination = packed(pinfo.net_src), packed(pinfo.net_dst)
    if not (source and destination and source:byte() >= 240 and destination:byte() == 225) then
        return 0
    end
    local _, text = label_of(ByteArray.new(source, true):tvb("Label")())
    local item = tree:add(cutthru, tvb()):append_text(", Label: " .. text)
    item:add(label_fields.framing, IN_IPV4.name):set_generated()
    item:add(label_fields.label, text):set_generated()
    item:add_proto_expert_info(label_experts.unbound)
    set_columns(pinfo, "CUTTHRU", "[" .. text .. "] ")
end

-- IFMP

local IFMP_OPS = {
    [0] = "SYN", "SYNACK", "RSTACK", "ACK",
    "Redirect", "Reclaim", "Reclaim Ack", "Label Range", "Error",
}
local FLOW_ID_LENS = { [0] = 0, 16, 12 }

local ifmp_fields = declare(ifmp, {
    version = { "uint8", "Version" },
    op = { "uint8", "Op Code", base.DEC, IFMP_OPS },
    checksum = { "uint16", "Checksum", base.HEX },
    sender_instance = { "uint32", "Sender Instance" },
    peer_instance = { "uint32", "Peer Instance" },
    peer_identity = { "ipv4", "Peer Identity" },
    peer_next_sequence = { "uint32", "Peer Next Sequence Number" },
    max_ack_interval = { "uint8", "Max Ack Interval" },
    address = { "ipv4", "Address" },
    sequence = { "uint32", "Sequence Number" },
    flow_type = { "uint8", "Flow Type" },
    flow_id_length = { "uint8", "Flow ID Length" },
    lifetime = { "uint16", "Lifetime" },
    label = { "string", "Label" },
    ihl = { "uint8", "IHL", base.DEC, nil, 0x0F },
    tos = { "uint8", "Type of Service", base.HEX },
    ttl = { "uint8", "Time to Live" },
    protocol = { "uint8", "Protocol" },
    src = { "ipv4", "Source Address" },
    dst = { "ipv4", "Destination Address" },
    srcport = { "uint16", "Source Port" },
    dstport = { "uint16", "Destination Port" },
    min_label = { "string", "Minimum Label" },
    max_label = { "string", "Maximum Label" },
    error = { "uint8", "Error Code", base.DEC, { "Bad Version", "Bad Flow Type" } },
    parameter = { "uint24", "Parameter" },
})
local ifmp_experts = declare_experts(ifmp, {
    bad_checksum = { expert.severity.WARN, "The checksum is wrong" },
    malformed = { expert.severity.WARN, "Cut short, malformed or of an unknown kind" },
})

local function add_flow(tree, tvb, at, flow_type)
    local f = ifmp_fields
    if flow_type == 0 then
        return "all IPv4"
    end
    local source, destination = tostring(tvb(at + 4, 4):ipv4()), tostring(tvb(at + 8, 4):ipv4())
    if flow_type == 2 then
        tree:add(f.ihl, tvb(at, 1))
        tree:add(f.ttl, tvb(at + 2, 1))
        add_all(tree, tvb, at + 4, f.src, 4, f.dst, 4)
        return source .. " > " .. destination
    end
    add_all(tree, tvb, at, f.ihl, 1, f.tos, 1, f.ttl, 1, f.protocol, 1, f.src, 4, f.dst, 4,
        f.srcport, 2, f.dstport, 2)
    return string.format("%s:%d > %s:%d",
        source, tvb(at + 12, 2):uint(), destination, tvb(at + 14, 2):uint())
end

-- Returns the valid elements. A bad one does not affect the others.
local function add_elements(tree, tvb, op)
    local f, elements, at = ifmp_fields, {}, 16
    while at + 8 <= tvb:len() and at + 8 + tvb(at + 1, 1):uint() * 4 <= tvb:len() do
        local flow_type, id_len = tvb(at, 1):uint(), tvb(at + 1, 1):uint() * 4
        local lifetime = tvb(at + 2, 2):uint()
        local item = tree:add(tvb(at, 8 + id_len), "Element")
        add_all(item, tvb, at, f.flow_type, 1, f.flow_id_length, 1,
            op == "Redirect" and f.lifetime, 2)
        local label, text = add_label(item, f.label, tvb(at + 4, 4))
        if FLOW_ID_LENS[flow_type] == id_len and label ~= 0 and label ~= DEFAULT_CHANNEL
            and (lifetime > 0 or op ~= "Redirect") then
            text = text .. " " .. add_flow(item, tvb, at + 8, flow_type)
            item:append_text(": " .. text)
            local id = tvb:raw(at, 8 + id_len):sub(9)
            elements[#elements + 1] =
                { flow_type = flow_type, label = label, lifetime = lifetime, id = id, text = text }
        else
            item:add_proto_expert_info(ifmp_experts.malformed)
        end
        at = at + 8 + id_len
    end
    if at < tvb:len() then
        tree:add_proto_expert_info(ifmp_experts.malformed)
    end
    return elements
end

-- What follows the instances. Returns the elements, or nil if the message is malformed.
local function add_ifmp_body(tree, tvb, code)
    local f, op = ifmp_fields, IFMP_OPS[code]
    if code <= 3 and tvb:len() >= 28 then
        add_all(tree, tvb, 12, f.peer_identity, 4, f.peer_next_sequence, 4)
        tree:add(f.max_ack_interval, tvb(23, 1))
        for at = 24, tvb:len() - 4, 4 do
            tree:add(f.address, tvb(at, 4))
        end
        return {}
    elseif code <= 3 or not op then
        return nil
    end
    tree:add(f.sequence, tvb(12, 4))
    if op == "Label Range" and tvb:len() >= 24 then
        add_label(tree, f.min_label, tvb(16, 4))
        add_label(tree, f.max_label, tvb(20, 4))
        return {}
    elseif op == "Error" and tvb:len() >= 20 then
        add_all(tree, tvb, 16, f.error, 1, f.parameter, 3)
        return {}
    end
    return code <= 6 and add_elements(tree, tvb, op) or nil
end

function ifmp.dissector(tvb, pinfo, tree)
    local f, item = ifmp_fields, tree:add(ifmp, tvb())
    set_columns(pinfo, "IFMP", "Malformed")
    local elements
    if tvb:len() >= 16 then
        add_all(item, tvb, 0, f.version, 1, f.op, 1, f.checksum, 2,
            f.sender_instance, 4, f.peer_instance, 4)
        elements = tvb(0, 1):uint() == 1 and add_ifmp_body(item, tvb, tvb(1, 1):uint())
    end
    if not elements then
        item:add_proto_expert_info(ifmp_experts.malformed)
        return
    end
    local op = IFMP_OPS[tvb(1, 1):uint()]
    local first = elements[1] and " " .. elements[1].text or ""
    local more = #elements > 1 and " and " .. (#elements - 1) .. " more" or ""
    set_columns(pinfo, "IFMP", op .. first .. more)
    if pinfo.in_error_pkt then
        return
    end
    local source, destination = packed(pinfo.net_src), packed(pinfo.net_dst)
    local pseudo_header = source and destination
        and source .. destination .. word(IFMP) .. word(tvb:len() % 0x10000)
    local trusted = not pseudo_header or verify(tvb, pseudo_header, item, ifmp_experts.bad_checksum)
    if trusted and not pinfo.visited then
        learn(pinfo, op, tvb(4, 4):uint(), tvb(8, 4):uint(), elements)
    end
end

-- FANP

local FANP_OPS = { "HELLO", "INIT", "RECOGNIZE", "KEEP_ALIVE" }
local CAPABILITY, VCID_RANGE = 2, 3
-- The VCID types that hold a VPI/VCI.
local LABEL_VCID_TYPES = { [2] = "Explicit ATM Label", [0xFF] = "Label, as in cutthru 0.1" }
local FANP_OBJECTS = { [CAPABILITY] = "Capability", [VCID_RANGE] = "VCID Range" }

local fanp_fields = declare(fanp, {
    version = { "uint8", "Version" },
    op = { "uint8", "Op Code", base.DEC, FANP_OPS },
    checksum = { "uint16", "Checksum", base.HEX },
    sender_id = { "uint32", "Sender ID" },
    receiver_id = { "uint32", "Receiver ID" },
    object = { "uint8", "Object Type", base.DEC, FANP_OBJECTS },
    flags = { "uint8", "Object Flags", base.HEX },
    length = { "uint16", "Object Length" },
    dc_mode = { "bool", "DC-Mode", 8, nil, 0x01 },
    ic_mode = { "bool", "IC-Mode", 8, nil, 0x02 },
    bidirectional = { "bool", "Bidirectional", 8, nil, 0x04 },
    vcid_type = { "uint8", "VCID Type", base.DEC, LABEL_VCID_TYPES },
    min_vcid = { "string", "Minimum VCID" },
    max_vcid = { "string", "Maximum VCID" },
})
local fanp_experts = declare_experts(fanp, {
    bad_checksum = { expert.severity.WARN, "The checksum is wrong" },
    malformed = { expert.severity.WARN, "Cut short, malformed or of an unknown kind" },
})

-- Returns where the next object starts, or nil if this one does not fit.
local function add_object(tree, tvb, at)
    local len = at + 4 <= tvb:len() and tvb(at + 2, 2):uint() or 0
    if len < 4 or at + len > tvb:len() then
        return nil
    end
    local f, kind, flags = fanp_fields, tvb(at, 1):uint(), tvb(at + 1, 1)
    local item = tree:add(tvb(at, len), FANP_OBJECTS[kind] or "Object")
    add_all(item, tvb, at, f.object, 1, f.flags, 1, f.length, 2)
    if kind == CAPABILITY then
        for _, flag in ipairs({ f.bidirectional, f.ic_mode, f.dc_mode }) do
            item:add(flag, flags)
        end
    elseif kind == VCID_RANGE and LABEL_VCID_TYPES[flags:uint()] and len == 12 then
        item:add(f.vcid_type, flags)
        add_label(item, f.min_vcid, tvb(at + 4, 4))
        add_label(item, f.max_vcid, tvb(at + 8, 4))
    end
    return at + len
end

function fanp.dissector(tvb, pinfo, tree)
    local f, item = fanp_fields, tree:add(fanp, tvb())
    local op = tvb:len() >= 12 and tvb(0, 1):uint() == 2 and FANP_OPS[tvb(1, 1):uint()]
    set_columns(pinfo, "FANP", op or "Malformed")
    local at = op and 12
    if op then
        add_all(item, tvb, 0, f.version, 1, f.op, 1, f.checksum, 2, f.sender_id, 4, f.receiver_id, 4)
        verify(tvb, "", item, fanp_experts.bad_checksum)
    end
    while at and at < tvb:len() do
        at = add_object(item, tvb, at)
    end
    if not at then
        item:add_proto_expert_info(fanp_experts.malformed)
    end
end

-- Synonymous flow labels

local SFL_QUERIES = { [0] = "Request", "Refresh", "Withdraw" }
local SFL_RESPONSES = {
    "Grant", "Refresh-Ack", "Withdraw-Ack", [0x10] = "Unspecified Error", [0x11] = "SFL-Unable",
}
local SFL_TLV, LOSS_MESSAGE_LEN, DELAY_MESSAGE_LEN = 4, 52, 44
local TLVS = {
    [0] = "Padding", "Return Address", "Query Interval", "Loopback Request", "SFL",
    [128] = "Padding", [129] = "Destination Address", [130] = "Source Address",
}
local ADDRESS_TLVS = { [1] = true, [129] = true, [130] = true }

local sfl_fields = declare(sfl, {
    label = { "uint32", "SFL", base.DEC, nil, 0xFFFFF000 },
    version = { "uint8", "Version", base.DEC, nil, 0xF0 },
    query = { "uint8", "Query", base.HEX, SFL_QUERIES },
    response = { "uint8", "Response", base.HEX, SFL_RESPONSES },
    length = { "uint16", "Message Length" },
    session = { "uint32", "Session Identifier", base.DEC, nil, 0xFFFFFFC0 },
    batch = { "uint8", "SFL Batch", base.DEC, nil, 0x3F },
    lifetime = { "uint24", "Lifetime" },
    count = { "uint8", "Num SFL" },
    valid = { "bool", "Valid", 32, nil, 0x800 },
    request = { "bool", "Request", 32, nil, 0x400 },
    allocated = { "bool", "Allocated", 32, nil, 0x200 },
    withdraw = { "bool", "Withdraw", 32, nil, 0x100 },
    fec = { "string", "FEC" },
    tlv = { "uint8", "TLV Type", base.DEC, TLVS },
    index = { "uint8", "SFL Index" },
    address = { "ipv4", "Address" },
})
local sfl_experts = declare_experts(sfl, {
    malformed = { expert.severity.WARN, "Cut short, malformed or of an unknown kind" },
})

-- A FEC TLV or a bare prefix element. Returns where it ends, or nil if that is beyond `limit`.
local function add_fec(tree, tvb, at, limit)
    if at + 4 > limit then
        return nil
    end
    local element, stop = at, at + 4 + math.ceil(tvb(at + 3, 1):uint() / 8)
    if tvb(at, 2):uint() == 0x0100 then
        element, stop = at + 4, at + 4 + tvb(at + 2, 2):uint()
    end
    if stop > limit then
        return nil
    end
    local text = "not an IPv4 prefix"
    if element + 4 <= stop and tvb(element, 3):uint() == 0x020001 then
        local bits, a, b, c, d = (tvb:raw(element + 3, stop - element - 3) .. "\0\0\0\0"):byte(1, 5)
        text = string.format("%d.%d.%d.%d/%d", a, b, c, d, bits)
    end
    tree:add(sfl_fields.fec, tvb(at, stop - at), text)
    return stop
end

-- Returns whether the TLVs end exactly at `limit`.
local function add_tlvs(tree, tvb, at, limit)
    local f = sfl_fields
    while at + 2 <= limit and at + 2 + tvb(at + 1, 1):uint() <= limit do
        local kind, len = tvb(at, 1):uint(), tvb(at + 1, 1):uint()
        local item = tree:add(tvb(at, 2 + len), (TLVS[kind] or "Unknown") .. " TLV")
        item:add(f.tlv, tvb(at, 1))
        if kind == SFL_TLV and len >= 6 then
            add_all(item, tvb, at + 2, f.batch, 1, f.index, 1, f.label, 4)
            add_fec(item, tvb, at + 8, at + 2 + len)
        elseif ADDRESS_TLVS[kind] and len == 6 then
            item:add(f.address, tvb(at + 4, 4))
        end
        at = at + 2 + len
    end
    return at == limit
end

-- Returns whether the message is well formed.
local function add_sfl_control(tree, tvb, pinfo)
    if tvb:len() < 12 or tvb(0, 1):bitfield(0, 4) ~= 0 then
        return false
    end
    local f, is_response = sfl_fields, tvb(0, 1):bitfield(4, 1) == 1
    local name = (is_response and SFL_RESPONSES or SFL_QUERIES)[tvb(1, 1):uint()] or "Unknown code"
    set_columns(pinfo, "SFL", name .. ", session " .. tvb(4, 4):bitfield(0, 26))
    add_all(tree, tvb, 0, f.version, 1, is_response and f.response or f.query, 1, f.length, 2,
        f.session, 4)
    add_all(tree, tvb, 7, f.batch, 1, f.lifetime, 3, f.count, 1)
    local limit, fec_at = math.min(tvb(2, 2):uint(), tvb:len()), 12 + 4 * tvb(11, 1):uint()
    for at = 12, math.min(fec_at, limit) - 4, 4 do
        local item = tree:add(f.label, tvb(at, 4))
        for _, flag in ipairs({ f.valid, f.request, f.allocated, f.withdraw }) do
            item:add(flag, tvb(at, 4))
        end
    end
    local tlvs_at = add_fec(tree, tvb, fec_at, limit)
    return tlvs_at and add_tlvs(tree, tvb, tlvs_at, limit)
end

local function dissect_control(tvb, pinfo, tree)
    local item = tree:add(sfl, tvb(), "SFL Control")
    set_columns(pinfo, "SFL", "Malformed")
    if not add_sfl_control(item, tvb, pinfo) then
        item:add_proto_expert_info(sfl_experts.malformed)
    end
end

-- Wireshark knows the loss and delay messages, but not their TLVs. Returns a dissector for both.
local function with_tlvs(channel_type, fixed_len, title)
    local builtin = channel_types:get_dissector(channel_type)
    return function(tvb, pinfo, tree)
        hand_over(builtin, tvb, pinfo, tree)
        local limit = tvb:len() >= 4 and math.min(tvb(2, 2):uint(), tvb:len()) or 0
        if limit > fixed_len then
            local item = tree:add(sfl, tvb(fixed_len, limit - fixed_len), title)
            if not add_tlvs(item, tvb, fixed_len, limit) then
                item:add_proto_expert_info(sfl_experts.malformed)
            end
        end
    end
end

local dissect_loss = with_tlvs(LOSS_CHANNEL, LOSS_MESSAGE_LEN, "Loss TLVs")
local dissect_delay = with_tlvs(DELAY_CHANNEL, DELAY_MESSAGE_LEN, "Delay TLVs")

-- Nothing in a frame tells an SFL from any other lone MPLS label, nor an RFC 1954 label from the
-- control word of a pseudowire. So a frame is ours only if its sender has been seen to use IFMP.
local function is_marked(tvb, pinfo)
    if tvb:len() < 8 or tvb(0, 4):bitfield(0, 20) < 16 or tvb(0, 4):bitfield(23, 1) == 0 then
        return false
    end
    local since = speakers[tostring(pinfo.dl_src)]
    return since and since < pinfo.number
end

local function dissect_mpls(tvb, pinfo, tree)
    if is_marked(tvb, pinfo) then
        tree:add(sfl, tvb(0, 4)):add(sfl_fields.label, tvb(0, 4))
        if tvb(4, 1):bitfield(0, 4) == 0 then
            return dissect_labelled(IN_88B5, tvb(4):tvb(), pinfo, tree)
        elseif is_ipv4_framing(tvb, 4) then
            return dissect_labelled(IN_IPV4, tvb(4):tvb(), pinfo, tree)
        end
    end
    hand_over(builtin_mpls, tvb, pinfo, tree)
end

-- Registration

-- A Proto has room for one dissector, so each further entry point needs a Proto of its own.
local function entry_point(name, title, dissector)
    local proto = Proto(name, title)
    proto.dissector = dissector
    return proto
end

sfl.dissector = dissect_control
sfl.prefs.channel_type = Pref.uint("Channel type", SFL_CHANNEL, "The port's sfl-channel-type")
local sfl_channel = SFL_CHANNEL

function sfl.prefs_changed()
    channel_types:remove(sfl_channel, sfl)
    sfl_channel = sfl.prefs.channel_type % 0x10000
    channel_types:add(sfl_channel, sfl)
end

channel_types:add(sfl_channel, sfl)
channel_types:add(LOSS_CHANNEL, entry_point("sfl_loss", "Loss message with TLVs", dissect_loss))
channel_types:add(DELAY_CHANNEL, entry_point("sfl_delay", "Delay message with TLVs", dissect_delay))
ethertypes:add(MPLS, entry_point("sfl_mpls", "MPLS that may hold an SFL", dissect_mpls))
ethertypes:add(LABELLED, cutthru)
DissectorTable.get("ip.proto"):add(IFMP, ifmp)
DissectorTable.get("ip.proto"):add(FANP, fanp)
DissectorTable.get("ip.proto"):add(IPV4_FRAMING,
    entry_point("cutthru_unbound", "IPv4 framing before any IFMP", dissect_unbound_ipv4))
