// Mainline Linux has no yaffs2. This module offers jffs2 under that name, so that the guests
// run the scripts of NAND boards unchanged. Both take an erased partition as an empty volume.

#include <linux/fs.h>
#include <linux/module.h>

static struct file_system_type stand_in = { .owner = THIS_MODULE, .name = "yaffs2" };

static int __init register_stand_in(void)
{
	struct file_system_type *jffs2 = get_fs_type("jffs2");

	if (!jffs2)
		return -ENODEV;
	stand_in.init_fs_context = jffs2->init_fs_context;
	stand_in.parameters = jffs2->parameters;
	stand_in.kill_sb = jffs2->kill_sb;
	return register_filesystem(&stand_in);
}

module_init(register_stand_in);
MODULE_LICENSE("Dual MIT/GPL");
