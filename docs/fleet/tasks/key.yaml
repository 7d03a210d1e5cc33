# keys/HOST.pub names the key that the host must have. If it has no such key, it makes a new one and sends only the
# public half. A key whose file was deleted is never sent again, since it may have leaked.

- name: Read the public halves of the host's keys
  ansible.builtin.command: openssl pkey -pubout -passin 'pass:' -in /etc/jobguard/{{ item }}.key
  loop: [runner, next]
  register: halves
  check_mode: false
  changed_when: false
  failed_when: false

- name: Find the one that git has
  ansible.builtin.set_fact:
    key_in_git: "{{ halves.results | selectattr('rc', '==', 0) | selectattr('stdout', '==', wanted) | map(attribute='item') | first | default('') }}"
  vars:
    file: "{{ playbook_dir }}/keys/{{ inventory_hostname }}.pub"
    wanted: "{{ lookup('ansible.builtin.file', file) if file is file else '' }}"

- name: Make a new key, beside the one that is in use
  when: key_in_git == ''
  block:
    - name: Make the key
      ansible.builtin.shell: rm -f /etc/jobguard/next.key && {{ jobguard | quote }} keygen /etc/jobguard/next.key
      register: made

    - name: Keep its public half, for you to commit
      ansible.builtin.copy:
        content: "{{ made.stdout }}\n"
        dest: "{{ playbook_dir }}/keys/{{ inventory_hostname }}.pub"
        mode: "644"
      delegate_to: localhost
      become: false
      when: not ansible_check_mode

    - name: Leave the host as it is until then
      ansible.builtin.set_fact: { awaits_merge: true }

- name: Start to use the new key
  ansible.builtin.shell: chown {{ credential_owner | quote }} next.key && mv next.key runner.key
  args: { chdir: /etc/jobguard }
  when: key_in_git == 'next'

- name: Give the key the owner that install_flags calls for
  ansible.builtin.file: { path: /etc/jobguard/runner.key, owner: "{{ credential_owner }}", mode: "600" }
  when: key_in_git == 'runner'
