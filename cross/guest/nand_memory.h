// Keeps nandsim's pages in guest RAM that the kernel was told to leave alone. The host shares
// that RAM, so the chip survives a power cut, and a test can read it or damage it directly.

#include <linux/io.h>
#include <linux/moduleparam.h>

static ulong chip_address;
module_param(chip_address, ulong, 0400);

static u8 *chip_memory;

// Follows the pages. The host chooses the operation that the power fails in.
static volatile struct {
	u32 done, fatal;
} *operations;

static void map_chip(size_t size)
{
	chip_memory = memremap(chip_address, size + sizeof *operations, MEMREMAP_WB);
	operations = (void *)(chip_memory + size);
}

static ssize_t read_chip(void *buffer, size_t count, loff_t offset)
{
	memcpy(buffer, chip_memory + offset, count);
	return count;
}

// Erases if there is no buffer. The fatal operation gets halfway, and waits to be killed.
static ssize_t write_chip(const void *buffer, size_t count, loff_t offset)
{
	bool fatal = operations->done + 1 == operations->fatal;

	if (buffer)
		memcpy(chip_memory + offset, buffer, count >> fatal);
	else
		memset(chip_memory + offset, 0xff, count >> fatal);
	operations->done++;
	while (fatal)
		cpu_relax();
	return count;
}
