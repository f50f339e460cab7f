# A boot sector that tells whether an emulator's JIT hears of what a disk writes to memory.
# Sectors 1 and 2 each hold a routine that returns a letter. The first runs until a byte on the serial port says that
# it has been compiled, and the second is then read over it. The port gets the letter from each run, and then the letter
# that is in memory.
        .code16
        .set ROUTINE, 0x8000
        .set COM1, 0x3f8
        .set LINE_STATUS, COM1 + 5

        ljmp $0, $main
main:   mov %cs, %bx
        mov %bx, %ds
        mov %bx, %ss
        mov $0x6000, %sp
        mov %dl, drive

        call run_next_sector
        call run_next_sector
        mov ROUTINE + 1, %al
        out %al, %dx
        mov $'\n', %al
        out %al, %dx
stop:   hlt
        jmp stop

# Reads the next sector to ROUTINE, calls it until the port has a byte, which stays there, and prints its last result.
run_next_sector:
        incb sector
        mov $0x0201, %ax                # BIOS: read one sector
        mov sector, %cx                 # of cylinder 0
        movzbw drive, %dx               # and head 0
        push %ds
        pop %es
        mov $ROUTINE, %bx
        int $0x13
        mov $ROUTINE, %di
batch:  mov $1000, %cx
again:  call *%di
        loop again
        mov %al, %ah
        mov $LINE_STATUS, %dx
        in %dx, %al
        test $1, %al
        jz batch
        mov %ah, %al
        mov $COM1, %dx
        out %al, %dx
        ret

sector: .word 1                         # The BIOS counts from 1, which is this one.
drive:  .byte 0

        .org 510
        .byte 0x55, 0xaa

        .irp letter, 0x41, 0x42
        mov $\letter, %al
        ret
        .balign 512, 0
        .endr
