//! A virtual machine's disks, and what someone who holds them can read and change.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{images::Image, reader::output_of};

const DATA_SIZE: &str = "2G";

#[derive(Clone, Copy)]
pub enum Bus {
    Virtio,
    Nvme,
    Sata,
    Usb,
}

#[derive(Clone)]
pub struct Disk {
    /// In the format qcow2 if its name says so, and otherwise raw.
    pub path: PathBuf,
    pub bus: Bus,
}

impl Disk {
    pub fn at(path: &Path, bus: Bus) -> Self {
        Self {
            path: path.to_owned(),
            bus,
        }
    }

    /// An empty disk. As qcow2 it has a volatile write cache, like a real one: qemu notes where it
    /// put a new block only when the guest flushes, so killing qemu loses the others. A raw file
    /// would keep them all, and hide a missing flush.
    pub fn blank(path: &Path, bus: Bus) -> Self {
        let disk = Self::at(path, bus);
        let mut create = Command::new("qemu-img");
        create.args(["create", "-q", "-f", disk.format()]);
        if disk.format() == "qcow2" {
            create.args(["-o", "cluster_size=4096"]);
        }
        output_of(create.arg(path).arg(DATA_SIZE));
        disk
    }

    /// A boot disk, written from `image`.
    pub fn written(path: &Path, bus: Bus, image: &Image) -> Self {
        output_of(Command::new("cp").arg(image.disk()).arg(path));
        Self::at(path, bus)
    }

    fn format(&self) -> &'static str {
        match self.path.extension().is_some_and(|end| end == "qcow2") {
            true => "qcow2",
            false => "raw",
        }
    }

    /// qemu's arguments for a machine's disk number `index`.
    pub fn options(&self, index: usize) -> Vec<String> {
        let device = match self.bus {
            Bus::Virtio => "virtio-blk-pci".into(),
            Bus::Nvme => "nvme".into(),
            Bus::Sata => format!("ide-hd,bus=ide.{index}"),
            Bus::Usb => "qemu-xhci -device usb-storage,removable=on".into(),
        };
        let boots = if index == 0 { ",bootindex=0" } else { "" };
        let device = format!("-device {device},drive=disk{index},serial=disk{index}{boots}");
        let drive = format!(
            "if=none,id=disk{index},format={},file={}",
            self.format(),
            self.path.to_str().unwrap().replace(',', ",,")
        );
        let device = device.split(' ').map(str::to_owned);
        ["-drive".into(), drive].into_iter().chain(device).collect()
    }

    /// Puts a file beside the settings of a boot disk.
    pub fn put(&self, name: &str, content: &[u8]) {
        self.put_at(1 << 20, name, content);
    }

    /// Replaces the image in the first boot slot.
    pub fn replace_image(&self, efi: &[u8]) {
        let mut table = Command::new("sgdisk");
        let table = output_of(table.args(["--info", "2"]).arg(&self.path));
        let (_, rest) = table.split_once("First sector: ").unwrap();
        let sector: u64 = rest.split(' ').next().unwrap().parse().unwrap();
        self.put_at(sector * 512, "EFI/BOOT/BOOTX64.EFI", efi);
    }

    fn put_at(&self, offset: u64, name: &str, content: &[u8]) {
        let file = self.path.with_extension("new");
        fs::write(&file, content).unwrap();
        let partition = format!("{}@@{offset}", self.path.display());
        let mut copy = Command::new("mcopy");
        copy.args(["-o", "-i", &partition]).arg(file);
        output_of(copy.arg(format!("::{name}")));
    }

    /// A raw copy, as it is now.
    pub fn copy(&self) -> PathBuf {
        let copy = self.path.with_extension("copy");
        let mut convert = Command::new("qemu-img");
        convert.args(["convert", "--force-share", "-f", self.format(), "-O", "raw"]);
        output_of(convert.arg(&self.path).arg(&copy));
        copy
    }

    /// Copies the files of a data disk to `folder`. Its file system must need no repair beyond
    /// its journal.
    pub fn extract(&self, folder: &Path) {
        let copy = self.copy();
        let check = |options: &[&str]| {
            let output = Command::new("e2fsck").args(options).arg(&copy).output();
            output.unwrap()
        };
        check(&["-p", "-E", "journal_only"]);
        let checked = check(&["-f", "-n"]);
        assert!(checked.status.success(), "{checked:?}");
        fs::create_dir(folder).unwrap();
        let mut dump = Command::new("debugfs");
        dump.args(["-R", "rdump / ."]).arg(&copy);
        assert!(dump.current_dir(folder).output().unwrap().status.success());
    }

    /// Whether a data disk was unmounted before the power went.
    pub fn is_clean(&self) -> bool {
        let header = Command::new("dumpe2fs").arg("-h").arg(self.copy()).output();
        let header = String::from_utf8(header.unwrap().stdout).unwrap();
        header.contains("has_journal") && !header.contains("needs_recovery")
    }
}
