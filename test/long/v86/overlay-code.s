# A boot sector that tells whether an emulator's JIT hears of what a disk writes to memory.
# Sectors 1 and 2 each hold a routine that returns a letter. The first runs until it has surely been compiled, and the
# second is then read over it. The serial port gets the letter from each run, and then the letter that is in memory.
        .code16
        .set ROUTINE, 0x8000
        .set COM1, 0x3f8

        ljmp $0, $main
main:   mov %cs, %bx
        mov %bx, %ds
        mov %bx, %ss
        mov $0x7c00, %sp
        mov %dl, drive

        mov $20000000, %ebp
        call run_next_sector
        mov $100000, %ebp
        call run_next_sector
        mov ROUTINE + 1, %al
        out %al, %dx
        mov $'\n', %al
        out %al, %dx
stop:   hlt
        jmp stop

# Reads the next sector to ROUTINE, calls it %ebp times, and prints its last result.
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
again:  call *%di
        sub $1, %ebp
        jne again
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
