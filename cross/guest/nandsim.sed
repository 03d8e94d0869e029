# Turns the file storage of Linux 6.1's nandsim.c into that of nand_memory.h.
/^#include <linux\/module.h>/a #include "nand_memory.h"
/ns->file_buf = kmalloc/i map_chip(ns->geom.totszoob);
s/ns_read_file(ns, ns->cfile,/read_chip(/
s/ns_write_file(ns, ns->cfile,/write_chip(/
s/^static ssize_t ns_\(read\|write\)_file/__maybe_unused &/

# The original tracks erased pages in a bitmap, which a power cut would lose.
/ns->file_buf = kmalloc/i bitmap_fill(ns->pages_written, ns->geom.pgnum);
/^static void ns_erase_sector/,/if (ns->cfile)/{
    /if (ns->cfile)/a write_chip(NULL, ns->geom.pgsec * ns->geom.pgszoob, (loff_t)ns->regs.row * ns->geom.pgszoob); return;
}

# A name that `mtdparts=` can refer to.
/ret = mtd_device_register/i nsmtd->name = "nand";
