// What the QEMU tests need in the guest and busybox lacks. It shares no code with the product.

#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <mtd/ubi-user.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/xattr.h>
#include <unistd.h>

enum { LAST_CALL_OF_LINUX_2_6_35 = 365, FIRST_ARM_PRIVATE_CALL = 0xf0000 };

static void print_attribute(const char *path, const char *name)
{
	unsigned char value[256];
	ssize_t size = lgetxattr(path, name, value, sizeof value);

	putchar('\t');
	for (ssize_t i = 0; i < size; i++)
		printf("%02x", value[i]);
}

// Tab-separated: path, mode, owner, group, size, link target, label, capabilities.
static int print_entry(const char *path, const struct stat *info, int kind, struct FTW *place)
{
	char target[4096] = "";

	(void)place;
	if (kind == FTW_NS || kind == FTW_DNR || (kind == FTW_SL && readlink(path, target, sizeof target - 1) < 0))
		err(1, "%s", path);
	printf("%s\t%u\t%u\t%u\t%lld\t%s", path, info->st_mode, info->st_uid, info->st_gid,
	       (long long)info->st_size, target);
	print_attribute(path, "security.selinux");
	print_attribute(path, "security.capability");
	putchar('\n');
	return 0;
}

// Runs a command whose 32-bit ARM system calls answer ENOSYS if Linux 2.6.35 lacks them.
static void run_as_on_old_kernel(char **command)
{
	struct sock_filter steps[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
		BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, FIRST_ARM_PRIVATE_CALL, 2, 0),
		BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, LAST_CALL_OF_LINUX_2_6_35, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	struct sock_fprog filter = { sizeof steps / sizeof *steps, steps };

	if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
		err(1, "seccomp");
	if (syncfs(0) == 0 || errno != ENOSYS)
		errx(1, "the filter lets syncfs through");
	execvp(command[0], command);
	err(127, "%s", command[0]);
}

static void make_ubi_volume(const char *name, long long size)
{
	struct ubi_mkvol_req volume = {
		.vol_id = UBI_VOL_NUM_AUTO,
		.alignment = 1,
		.bytes = size,
		.vol_type = UBI_DYNAMIC_VOLUME,
	};

	volume.name_len = snprintf(volume.name, sizeof volume.name, "%s", name);
	if (ioctl(open("/dev/ubi0", O_RDONLY), UBI_IOCMKVOL, &volume))
		err(1, "UBI volume %s", name);
}

int main(int count, char **arguments)
{
	if (count == 2 && !strcmp(arguments[1], "list"))
		return nftw(".", print_entry, 16, FTW_PHYS) != 0;
	if (count > 2 && !strcmp(arguments[1], "old-kernel"))
		run_as_on_old_kernel(arguments + 2);
	else if (count == 4 && !strcmp(arguments[1], "ubi-volume"))
		make_ubi_volume(arguments[2], atoll(arguments[3]));
	else
		errx(2, "usage: guest-tool list | old-kernel COMMAND... | ubi-volume NAME BYTES");
	return 0;
}
