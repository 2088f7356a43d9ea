-- Wireshark dissector for trainrouterd: the inter-car protocol, notes between cars, zones' carriers,
-- lending frames, and what RITP leaves in the clear. docs/wire-formats.md gives the layouts.

local INTER_CAR_PORT, RITP_PORT, NOTE_PROTOCOL, LENDING_PROTOCOL = 4781, 4780, 253, 254
local VERSION, ZONE_MARK, ZONE_HEADER = 1, 0xf1, 12

local car = Proto("intercar", "trainrouterd inter-car")
local ritp = Proto("ritp", "trainrouterd RITP")
local note = Proto("carnote", "trainrouterd note between cars")
local zone = Proto("carzone", "trainrouterd zone")
local lending = Proto("lending", "trainrouterd lending")

local CAR_KINDS = {
    "Hello", "Plain packet", "Plain packet, checksum pending", "Packet", "Packet, checksum pending",
    "Part", "Part, checksum pending", "Poll", "Feedback", "Keepalive",
}
local RITP_KINDS = { "Handshake", "Sealed" }
local NOTE_KINDS = { "Takeover question", "Takeover answer", "Health" }
local CABLE_STATES = { [0] = "missing", "no carrier", "silent", "one way", "other neighbour" }
local LENDING_KINDS = { "Status", "Outward", "Inward", "Note" }

-- Each row is a type, a name, a title, and what else ProtoField takes.
local function fields_of(protocol, rows)
    local by_name, list = {}, {}
    for _, row in ipairs(rows) do
        local filter = protocol.name:lower() .. "." .. row[2]
        by_name[row[2]] = ProtoField[row[1]](filter, row[3], row[4], row[5], row[6])
        list[#list + 1] = by_name[row[2]]
    end
    protocol.fields = list
    return by_name
end

local c = fields_of(car, {
    { "uint8", "version", "Version" },
    { "uint8", "kind", "Kind", base.DEC, CAR_KINDS },
    { "uint8", "first_byte", "The plan's first byte" },
    { "uint8", "offset", "The plan's offset" },
    { "uint16", "mtu", "MTU" },
    { "uint32", "heard", "Router heard on this port", base.HEX },
    { "uint64", "counter", "Topology counter" },
    { "uint64", "number_serial", "Train number's serial" },
    { "string", "train_number", "Train number" },
    { "string", "formation", "Formation" },
    { "uint8", "car", "Car" },
    { "uint32", "router", "Router", base.HEX },
    { "bool", "high_faces", "Its high port faces the receiver", 8, nil, 0x01 },
    { "bool", "low_closed", "Its low cable closed a loop", 8, nil, 0x02 },
    { "bool", "high_closed", "Its high cable closed a loop", 8, nil, 0x04 },
    { "bool", "radio", "Has a radio", 8, nil, 0x08 },
    { "bool", "connected", "Its radio is connected", 8, nil, 0x10 },
    { "bool", "takes_numbered", "Takes numbered packets", 8, nil, 0x20 },
    { "bool", "knows_strays", "Knows of strays", 8, nil, 0x40 },
    { "bool", "stray", "Is a stray", 8, nil, 0x80 },
    { "uint16", "priority", "Priority", base.DEC, nil, 0xe000 },
    { "bool", "wants_feedback", "Asks for feedback", 16, nil, 0x1000 },
    { "uint16", "hops", "Hops left", base.DEC, nil, 0x0fff },
    { "uint32", "tag", "Formation's tag", base.HEX },
    { "uint32", "number", "Number" },
    { "uint8", "index", "Index of the part" },
    { "uint8", "parts", "Parts" },
    { "uint32", "newest", "Newest number" },
    { "uint32", "arrived_us", "Its arrival, in microseconds" },
    { "bytes", "arrived", "Arrived, from the newest down" },
    { "bool", "hears_you", "Hears keepalives", 8, nil, 0x01 },
    { "bool", "wants_answer", "Asks for one", 8, nil, 0x02 },
    { "bool", "other_lags", "The other cable lags", 8, nil, 0x04 },
    { "bytes", "piece", "Piece of a packet" },
})
local CAR_FLAGS = {
    c.high_faces, c.low_closed, c.high_closed, c.radio, c.connected, c.takes_numbered,
    c.knows_strays, c.stray,
}

local r = fields_of(ritp, {
    { "uint8", "version", "Version" },
    { "uint8", "kind", "Kind", base.DEC, RITP_KINDS },
    { "uint32", "attempt", "Attempt", base.HEX },
    { "uint32", "session", "Session", base.HEX },
    { "uint64", "counter", "Counter" },
    { "bytes", "encrypted", "Encrypted" },
    { "bytes", "tag", "GCM tag" },
})

local n = fields_of(note, {
    { "uint8", "version", "Version" },
    { "uint8", "kind", "Kind", base.DEC, NOTE_KINDS },
    { "uint32", "from", "From router", base.HEX },
    { "uint32", "to", "To router", base.HEX },
    { "uint32", "serial", "Serial" },
    { "uint32", "holds", "The receiver's serial that it has" },
    { "bool", "wants_answer", "Asks for an answer" },
    { "ipv4", "block", "Block" },
    { "uint8", "prefix", "Its prefix length" },
    { "uint8", "cable_state", "Cable in trouble", base.DEC, CABLE_STATES },
    { "bool", "high_side", "On the high side" },
    { "string", "interface", "Interface" },
    { "uint8", "car", "Car in the roster" },
    { "uint16", "count", "Its count, even if it is forgotten" },
})

local z = fields_of(zone, {
    { "bool", "pending", "Checksum pending", 8, nil, 0x08 },
    { "uint8", "best_priority", "Best priority", base.DEC, nil, 0x07 },
    { "uint32", "tag", "Zone's tag", base.HEX },
    { "uint32", "source_tag", "Tag of the zone that it came from", base.HEX },
})

local l = fields_of(lending, {
    { "uint8", "version", "Version" },
    { "uint8", "kind", "Kind", base.DEC, LENDING_KINDS },
    { "uint8", "serial", "Serial" },
    { "uint32", "channel", "Channel", base.HEX },
    { "uint16", "offset", "Offset" },
    { "uint16", "total", "Length of the whole" },
    { "uint16", "port", "Far end's port" },
    { "ipv6", "address", "Far end's address" },
    { "bytes", "data", "Data" },
})

local problem = ProtoExpert.new(
    "intercar.unreadable", "Cut short, or of an unknown kind or version",
    expert.group.MALFORMED, expert.severity.WARN)
car.experts = { problem }

-- Gives the tree and the kind, unless the datagram is shorter than `least` says for that kind.
local function open(protocol, fields, kinds, least, data, info, root)
    local tree = root:add(protocol, data())
    info.cols.protocol = protocol.name
    if data:len() >= 2 then
        tree:add(fields.version, data(0, 1))
        tree:add(fields.kind, data(1, 1))
        local kind = data(1, 1):uint()
        if data(0, 1):uint() == VERSION and least[kind] and data:len() >= least[kind] then
            info.cols.info = kinds[kind]
            return tree, kind
        end
    end
    tree:add_proto_expert_info(problem)
    info.cols.info = "Unreadable"
end

-- The other dissector marks a malformed packet itself, and would then fail this script too.
local function hand_to(name, range, info, root)
    pcall(function() Dissector.get(name):call(range:tvb(), info, root) end)
end

local function hello(data, info, tree)
    tree:add(c.first_byte, data(2, 1))
    tree:add(c.offset, data(3, 1))
    tree:add(c.mtu, data(4, 2))
    tree:add(c.heard, data(6, 4))
    tree:add(c.counter, data(10, 8))
    tree:add(c.number_serial, data(18, 8))
    local at, length = 27, data(26, 1):uint()
    if at + length > data:len() then return false end
    if length > 0 then tree:add(c.train_number, data(at, length), data(at, length):string(ENC_UTF_8)) end
    at = at + length
    while at + 2 <= data:len() do
        local name_length, count = data(at, 1):uint(), data(at + 1, 1):uint()
        local size = 2 + name_length + 6 * count
        if name_length == 0 or at + size > data:len() then return false end
        local name = data(at + 2, name_length):string(ENC_UTF_8)
        local formation, numbers = tree:add(c.formation, data(at, size), name), {}
        for place = at + 2 + name_length, at + size - 1, 6 do
            local each = formation:add(c.car, data(place + 4, 1))
            each:add(c.router, data(place, 4))
            for _, flag in ipairs(CAR_FLAGS) do each:add(flag, data(place + 5, 1)) end
            numbers[#numbers + 1] = data(place + 4, 1):uint()
        end
        info.cols.info:append(" " .. name .. "[" .. table.concat(numbers, " ") .. "]")
        at = at + size
    end
    return at == data:len()
end

local function packet(data, info, root, tree, kind)
    if kind >= 4 then
        tree:add(c.priority, data(2, 2))
        tree:add(c.wants_feedback, data(2, 2))
    end
    tree:add(c.hops, data(2, 2))
    tree:add(c.tag, data(4, 4))
    if kind >= 4 then tree:add(c.number, data(8, 4)) end
    if kind == 6 or kind == 7 then
        tree:add(c.index, data(12, 1))
        tree:add(c.parts, data(13, 1))
        tree:add(c.piece, data(14))
    elseif kind ~= 8 then
        hand_to("ip", data(kind >= 4 and 12 or 8), info, root)
    end
end

function car.dissector(data, info, root)
    local least = { 27, 9, 9, 13, 13, 15, 15, 12, 15, 3 }
    local tree, kind = open(car, c, CAR_KINDS, least, data, info, root)
    if kind == 1 then
        if not hello(data, info, tree) then tree:add_proto_expert_info(problem) end
    elseif kind == 9 then
        tree:add(c.newest, data(6, 4))
        tree:add(c.arrived_us, data(10, 4))
        if data:len() > 15 then tree:add(c.arrived, data(15)) end
    elseif kind == 10 then
        tree:add(c.hears_you, data(2, 1))
        tree:add(c.wants_answer, data(2, 1))
        tree:add(c.other_lags, data(2, 1))
    elseif kind then
        packet(data, info, root, tree, kind)
    end
end

function ritp.dissector(data, info, root)
    local tree, kind = open(ritp, r, RITP_KINDS, { 6, 33 }, data, info, root)
    if kind == 1 then
        tree:add(r.attempt, data(2, 4))
        if data:len() > 6 then hand_to("dtls", data(6), info, root) end
    elseif kind == 2 then
        tree:add(r.session, data(2, 4))
        tree:add(r.counter, data(6, 6))
        tree:add(r.encrypted, data(12, data:len() - 28))
        tree:add(r.tag, data(data:len() - 16))
        local counter = tostring(data(6, 6):uint64())
        info.cols.info:append(string.format(", session %08x, counter %s", data(2, 4):uint(), counter))
    end
end

local function health(data, tree)
    tree:add(n.from, data(2, 4))
    tree:add(n.to, data(6, 4))
    tree:add(n.serial, data(10, 4))
    tree:add(n.holds, data(14, 4))
    tree:add(n.wants_answer, data(18, 1))
    tree:add(n.block, data(19, 4))
    tree:add(n.prefix, data(23, 1))
    local at = 25
    for _ = 1, data(24, 1):uint() do
        local length = at + 3 <= data:len() and data(at + 2, 1):uint() or 0
        if length == 0 or at + 3 + length > data:len() then return false end
        local cable, name = tree:add(n.cable_state, data(at + 1, 1)), data(at + 3, length)
        cable:add(n.high_side, data(at, 1))
        cable:add(n.interface, name, name:string(ENC_UTF_8))
        at = at + 3 + length
    end
    for place = at, data:len() - 3, 3 do
        tree:add(n.car, data(place, 1)):add(n.count, data(place + 1, 2))
    end
    return (data:len() - at) % 3 == 0
end

function zone.dissector(data, info, root)
    local tree = root:add(zone, data(0, ZONE_HEADER))
    tree:add(z.pending, data(1, 1))
    tree:add(z.best_priority, data(1, 1))
    tree:add(z.tag, data(2, 4))
    tree:add(z.source_tag, data(6, 4))
    hand_to("ip", data(ZONE_HEADER), info, root)
end

function note.dissector(data, info, root)
    if data:len() > ZONE_HEADER and data(0, 1):uint() == ZONE_MARK then
        return zone.dissector:call(data, info, root)
    end
    local tree, kind = open(note, n, NOTE_KINDS, { 8, 8, 25 }, data, info, root)
    if kind == 3 then
        if not health(data, tree) then tree:add_proto_expert_info(problem) end
    elseif kind then
        tree:add(n.serial, data(2, 4))
    end
end

function lending.dissector(data, info, root)
    local tree, kind = open(lending, l, LENDING_KINDS, { 39, 39, 39, 39 }, data, info, root)
    if not kind then return end
    tree:add(l.serial, data(3, 1))
    tree:add(l.channel, data(4, 4))
    tree:add(l.offset, data(8, 2))
    tree:add(l.total, data(10, 2))
    tree:add(l.port, data(12, 2))
    tree:add(l.address, data(14, 16))
    if (kind == 2 or kind == 3) and data(10, 2):uint() == data:len() - 38 then
        ritp.dissector:call(data(38):tvb(), info, root)
    else
        tree:add(l.data, data(38))
    end
end

DissectorTable.get("udp.port"):add(INTER_CAR_PORT, car)
DissectorTable.get("udp.port"):add(RITP_PORT, ritp)
DissectorTable.get("ip.proto"):add(NOTE_PROTOCOL, note)
DissectorTable.get("ip.proto"):add(LENDING_PROTOCOL, lending)
