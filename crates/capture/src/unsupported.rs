//! Names the files and link types that cannot be read, and the commands that convert them.

use std::io;

use crate::Error;

/// Enough to reach the magic number of a tar archive.
pub(crate) const SAMPLE_LEN: usize = 512;
const TAR_MAGIC_AT: usize = 257;

const EDITCAP: &str = "convert it with `editcap -F pcapng FILE new.pcapng`";
/// Wireshark writes the IP datagrams that it finds, whatever they were carried in.
pub(crate) const EXPORT_IP: &str = "convert it with `tshark -r FILE -U IP -w new.pcapng`";
const DECOMPRESS_ONCE: &str = "decompress it once, and give the result";

/// The first bytes of a file, what it is, and the remedy.
const FORMATS: &[(&[u8], &str, &str)] = &[
    (b"snoop\0\0\0", "a snoop capture", EDITCAP),
    (b"\x34\xCD\xB2\xA1", "a modified pcap capture", EDITCAP),
    (b"\xA1\xB2\xCD\x34", "a modified pcap capture", EDITCAP),
    (b"RTSS", "a Microsoft Network Monitor capture", EDITCAP),
    (b"GMBU", "a Microsoft Network Monitor capture", EXPORT_IP),
    (b"TRSNIFF data", "a Sniffer capture", EDITCAP),
    (b"XCP\0", "a NetXray or Sniffer capture", EDITCAP),
    (b"ObserverPktBuffer", "an Observer capture", EDITCAP),
    (b"\x7Fver", "an OmniPeek capture", EXPORT_IP),
    (b"\x05VNF", "a Visual Networks capture", EDITCAP),
    (b"\xAA\xAA\xAA\xAA", "a 5View capture", EDITCAP),
    (b"\x01\x10\x4C\0", "a LANalyzer capture", EDITCAP),
    (b"TR\0d\0\0\0", "an HP-UX nettl trace", EXPORT_IP),
    (b"NetScaler", "a NetScaler trace", EXPORT_IP),
    (b"btsnoop\0", "a Bluetooth snoop log", EXPORT_IP),
    (b"PK\x03\x04", "a zip archive", "unpack it with `unzip FILE`"),
    (b"7z\xBC\xAF\x27\x1C", "a 7-Zip archive", "unpack it with `7z x FILE`"),
    (b"Rar!", "a RAR archive", "unpack it with `unrar x FILE`"),
    (b"LZIP", "compressed with lzip", "decompress it with `lzip -dk FILE`"),
    (b"\x89LZO", "compressed with lzop", "decompress it with `lzop -d FILE`"),
    (b"\x5D\0\0", "compressed with lzma", "decompress it with `xz -dk FILE`"),
    (b"\x1F\x9D", "compressed with compress", "decompress it with `gzip -dk FILE`"),
    // These are still there after one decompression.
    (b"\x1F\x8B", "compressed twice", DECOMPRESS_ONCE),
    (b"\x28\xB5\x2F\xFD", "compressed twice", DECOMPRESS_ONCE),
    (b"\xFD7zXZ", "compressed twice", DECOMPRESS_ONCE),
    (b"BZh", "compressed twice", DECOMPRESS_ONCE),
    (b"\x04\x22\x4D\x18", "compressed twice", DECOMPRESS_ONCE),
];

/// The error for a file that starts with `sample`, and is neither pcap nor pcapng.
pub(crate) fn file(sample: &[u8]) -> Error {
    let (name, remedy) = match FORMATS.iter().find(|(magic, ..)| sample.starts_with(magic)) {
        Some(&(_, name, remedy)) => (name, remedy),
        None if sample.get(TAR_MAGIC_AT..).is_some_and(|rest| rest.starts_with(b"ustar")) => {
            ("a tar archive", "unpack it with `tar -xf FILE`")
        }
        None if is_erf(sample) => ("an Endace ERF capture", EXPORT_IP),
        None => return Error::NotCapture,
    };
    io::Error::new(io::ErrorKind::Unsupported, format!("it is {name}; {remedy}")).into()
}

/// ERF has no file header, so the records in the sample have to look right.
///
/// ```text
/// | Timestamp 64 | More 1, Type 7 | Flags 8 | Record Length 16 | Losses 16 | Wire Length 16 |
/// ```
fn is_erf(mut sample: &[u8]) -> bool {
    let mut records = 0;
    while let Some(header @ &[.., kind, _, high, low, _, _, _, _]) = sample.first_chunk::<16>() {
        let len = usize::from(u16::from_be_bytes([high, low]));
        // A tab or a line feed is also a type, but text has a printable byte for a length.
        if !matches!(kind & 0x7F, 1..=29 | 48) || len < header.len() || high >= b' ' + 8 {
            return false;
        }
        sample = sample.get(len..).unwrap_or_default();
        records += 1;
    }
    records > 0
}

/// A link type in words, with its number.
pub(crate) fn link_type(code: u16) -> String {
    let name = match code {
        6 => "Token Ring",
        7 | 129 => "ARCNET",
        8 => "SLIP",
        10 => "FDDI",
        18 | 246 => "pfsync",
        32 => "Redback SmartEdge",
        99 => "Symantec firewall",
        107 | 182 | 206 => "Frame Relay",
        109 => "OpenBSD IPsec enc",
        117 => "pflog",
        122 | 224 | 225 => "Fibre Channel",
        128 => "TZSP",
        130..=137 | 164 | 167 | 168 | 178..=181 | 183 | 194 | 200 | 232..=234 | 238 => "Juniper",
        138 => "FireWire",
        139..=142 => "SS7",
        143 | 273 => "DOCSIS",
        144 => "IrDA",
        149 | 258 => "Apple PKTAP",
        147..=162 => "reserved for private use",
        165 => "BACnet MS/TP",
        166 => "pppd",
        169 => "GPRS LLC",
        170 | 171 => "GFP",
        175 | 176 | 197 => "Endace ERF",
        177 | 203 => "ISDN LAPD",
        3 | 202 => "AX.25",
        186 | 189 | 220 | 249 | 266 | 288 | 293..=295 => "USB",
        187 | 201 | 251 | 254..=256 | 272 => "Bluetooth",
        188 | 193 => "WiMAX",
        190 | 227 => "CAN",
        191 | 195 | 215 | 230 | 283 => "IEEE 802.15.4",
        192 => "PPI within PPI",
        226 => "Solaris ipnet",
        231 => "D-Bus",
        240 | 241 => "netANALYZER",
        242 | 247 => "InfiniBand",
        243 => "MPEG transport stream",
        248 => "SCTP",
        252 => "Wireshark's exported PDUs",
        253 => "netlink",
        259 => "EPON",
        270 => "LoRa",
        271 => "vsock",
        274 => "Ethernet with preemption",
        280 => "VPP dispatch trace",
        281 | 282 | 284 | 285 => "Ethernet with a DSA switch tag",
        _ => match pcap_file::DataLink::from(u32::from(code)) {
            pcap_file::DataLink::Unknown(_) => "an unknown link",
            registered => return format!("{registered:?} (link type {code})"),
        },
    };
    format!("{name} (link type {code})")
}
